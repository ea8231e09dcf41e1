# @package scheme.lamp
# Learned AMP, for the one book of pilots that it was trained on.
_target_: unfolded_amp.receivers.lamp.Lamp
