# @package scheme.odma
# Pilots, sparse on-off data and a polar code, under the joint loop.
_target_: unfolded_amp.link.unsourced.odma.Odma
