# @package _global_
# No power control, so the gains span 49 dB. In the manner of Liu and Yu, IEEE TSP 2018.
defaults:
  - override /channel: rayleigh

system:
  users: 2000
  active: 100
  antennas: 8
  subcarriers: 1
  fixed_noise: true
  snr_db: 3.9 # 23 dBm, less 128.1 dB at 1 km, over noise of -109 dBm
  power_control: 0.0
  placement: distance
  nearest_km: 0.05
slots: 110
gains: false
noise_variance: false
