# Each user starts up to so many `slots` late.
_target_: unfolded_amp.simulation.impairments.SlotDelays
