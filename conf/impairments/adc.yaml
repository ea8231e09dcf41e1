# A quantiser of so many `bits`.
_target_: unfolded_amp.simulation.impairments.Adc
