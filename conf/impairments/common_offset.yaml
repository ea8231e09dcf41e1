# The base station's oscillator is off by `turns` a slot.
_target_: unfolded_amp.simulation.impairments.CommonOffset
