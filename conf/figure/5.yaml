# @package _global_
# Success rate with distinct and with identical pilots.
defaults:
  - override /scheme: spatial

scheme:
  spatial: {detector: belief}
system:
  pilots: [distinct, identical]
cases:
  - {system: {antennas: 16, subcarriers: 2}, slots: &slots [36, 40, 44, 48, 52, 56]}
  - {system: {antennas: 16, subcarriers: 8}, slots: *slots}
  - {system: {antennas: 32, subcarriers: 2}, slots: *slots}
trials: 32
paper_trials: 3000
panels: [success_rate]
