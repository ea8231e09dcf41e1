# @package _global_
# The usual test of unsourced random access. The code has its 100 bits and 3,200 channel uses.
defaults:
  - override /channel: rayleigh

system:
  users: 10000 # which only bounds `active`
  active: 100
  antennas: 50
  subcarriers: 1
  ebn0_db: -12.5
