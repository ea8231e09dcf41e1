# @package scheme.adaptive_wideband
# The wideband receiver, with as many slots as its targets need.
_target_: unfolded_amp.receivers.wideband.AdaptiveWideband
