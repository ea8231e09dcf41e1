# @package scheme.ccs
# Coded compressed sensing: the covariance detector in each section, and a tree code.
_target_: unfolded_amp.link.unsourced.ccs.Ccs
