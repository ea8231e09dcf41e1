# @package _global_
# Three times as many senders as slots, and many antennas. After Fengler's example.
defaults:
  - override /channel: rayleigh

system:
  users: 2000
  active: 300
  antennas: 200
  subcarriers: 1
  fixed_noise: true
  snr_db: 0
slots: 100
gains: false
noise_variance: false
