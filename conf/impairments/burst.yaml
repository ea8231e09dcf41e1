# Noise at `level_db` in some `slots`.
_target_: unfolded_amp.simulation.impairments.Burst
