# @package scheme.wideband
# EP over angle and delay, which needs the fewest slots.
_target_: unfolded_amp.receivers.wideband.Wideband
