# @package _global_
# Schemes 3 and 4 against the number of active users.
defaults:
  - override /scheme: [turbo, adaptive]

scheme:
  turbo: {detector: belief}
  adaptive: {detector: belief}
system:
  active: [30, 40, 50, 60]
cases:
  - {schemes: [turbo], slots: [16]}
  - {schemes: [adaptive]}
trials: 4
paper_trials: 1000
panels: [pe, mse, mean_slots]
