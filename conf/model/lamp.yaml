# @package _global_
# LAMP's matrix and shrinkage, for one fixed pilot matrix.
system:
  pilot_seed: 0
steps: 1000
learning_rate: 0.03
loss:
  detection: 0.3
validate_every: 100
model:
  scheme: lamp
  receiver:
    iterations: ${layers}
    weights: untrained
