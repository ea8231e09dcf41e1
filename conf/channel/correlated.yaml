# Rayleigh fading whose neighbouring antennas have this `correlation`.
_target_: unfolded_amp.simulation.channels.Correlated
