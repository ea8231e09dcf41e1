# Independent CN(0, 1) fading on every antenna and subcarrier.
_target_: unfolded_amp.simulation.channels.Rayleigh
