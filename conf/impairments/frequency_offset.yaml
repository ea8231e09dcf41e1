# Each user's oscillator is off by up to `turns` a slot.
_target_: unfolded_amp.simulation.impairments.FrequencyOffset
