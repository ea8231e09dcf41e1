# Noise at `level_db` in a `share` of the samples.
_target_: unfolded_amp.simulation.impairments.Impulses
