# @package _global_
# Gains from -15 to 0 dB, and QPSK pilots. After the example of Ollila's CLMP.
defaults:
  - override /channel: rayleigh

system:
  users: 1000
  active: 50
  antennas: 40
  subcarriers: 1
  fixed_noise: true
  snr_db: 0
  power_spread_db: 15
  pilot_type: qpsk
slots: 64
gains: false
noise_variance: false
