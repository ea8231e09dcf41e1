# @package _global_
# Detection: Scheme 1 against the greedy baselines.
defaults:
  - override /scheme: [spatial, gsp, somp, dsamp, oracle_ls]

scheme:
  spatial: {detector: belief}
cases:
  - {system: {antennas: 16, subcarriers: 1}, slots: &slots [34, 40, 46, 52, 58, 64, 72, 80]}
  - {schemes: [spatial], system: {antennas: 32, subcarriers: 1}, slots: *slots}
  - {schemes: [spatial], system: {antennas: 16, subcarriers: 8}, slots: *slots}
trials: 64
paper_trials: 3000
state_evolution: true
panels: [pe]
