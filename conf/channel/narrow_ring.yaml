# The links of the cell-free scenario: 40 to 100 paths within 10 degrees.
_target_: unfolded_amp.simulation.channels.OneRing
min_paths: 40
max_paths: 100
min_spread_deg: 10
max_spread_deg: 10
wrap: true
