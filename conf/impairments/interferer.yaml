# Gaussian symbols at `level_db` from one direction.
_target_: unfolded_amp.simulation.impairments.Interferer
