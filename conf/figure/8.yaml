# @package _global_
# Detection: Scheme 1 against Scheme 2.
defaults:
  - override /scheme: [spatial, angular]

scheme:
  spatial: {detector: belief}
  angular: {detector: gain}
system:
  antennas: [16, 32]
  subcarriers: 8
cases:
  - slots: [24, 28, 32, 38, 44, 50, 60]
trials: 24
paper_trials: 3000
state_evolution: true
panels: [pe]
