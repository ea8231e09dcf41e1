# @package _global_
# Table I: multiplications beside measured time, for any system.
defaults:
  - override /scheme: [gsp, somp, dsamp, spatial, turbo]

scheme:
  spatial: {detector: belief}
  turbo: {detector: belief}
system:
  antennas: 16
  subcarriers: 1
slots: 72
