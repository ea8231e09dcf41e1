# Each user is up to `samples` late, within the cyclic prefix.
_target_: unfolded_amp.simulation.impairments.TimingOffset
