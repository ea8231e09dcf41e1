# @package _global_
# The paper's cell with 3GPP's urban macrocell on a dual-polarised panel. Needs the 'sionna' extra.
defaults:
  - override /channel: uma

system:
  users: 500
  active: 50
  antennas: 64
  array: {rows: 4, polarisations: 2}
  subcarriers: 8
  snr_db: 30
slots: [12, 14, 16, 18, 20]
gains: false
noise_variance: false
