# @package _global_
# Seven sites of 16 antennas that decide together. After Ke et al., IEEE JSAC 2021.
defaults:
  - override /channel: narrow_ring

system:
  users: 2800
  active: 140
  antennas: 112
  array: {sites: 7}
  subcarriers: 1
  fixed_noise: true
  snr_db: 17.351 # 23 dBm, less 128.1 dB at 1 km, times 70 paths, over noise of -104 dBm
  power_control: 0.26596 # the power grows with the distance: 10 of the loss's 37.6 dB a decade
  nearest_km: 0.01
slots: [30, 45, 60]
gains: true
noise_variance: true
