# A line of sight, k_factor_db above Rayleigh fading.
_target_: unfolded_amp.simulation.channels.Rician
