# @package _global_
# The neural denoiser. Its features do not depend on size, so most frames are small.
# UMi and Zadoff-Chu pilots stay out, as a test on what it has never met.
layers: 20
steps: 4000
batch_size: 1
learning_rate: 0.003
optimizer: muon
trainer:
  gradient_clip_val: 5.0
loss:
  detection: 0.5
validate_every: 250
held_out_batches: 18
model:
  scheme: neural_amp
  receiver:
    iterations: ${layers}
    weights: untrained
    learn: true

slots: [7, 16]
# With oc.create, a form that the command line gives replaces this one, and is not merged with it.
system: {users: [120, 300], active: [18, 32], antennas: [20, 36], subcarriers: [5, 8], snr_db: "${oc.create:{one_of: [2, 5, 8, 12, 16, 20, 25, 30, 30, 30, 30, 40]}}"}

cases:
  - &grid
    channel: one_ring_grid
    channel_settings: {min_paths: 3, max_paths: 8}
    slots: [6, 14]
  - &ring
    channel: one_ring
    channel_settings: {min_paths: 4, max_paths: 16}
    system: &varied
      power_spread_db: {one_of: [0, 0, 0, 0, 0, 4, 10, 20]}
      pilots: {one_of: [distinct, distinct, distinct, distinct, distinct, distinct, identical]}
      pilot_type: {one_of: [gaussian, gaussian, qpsk]}
  - &uma
    channel: uma
    system: {<<: *varied, antennas: {one_of: [16, 32, 32]}}
  - &paper
    channel: one_ring_grid
    slots: {log: [10, 24]}
    system: &full {users: [300, 520], active: [45, 55], antennas: 64, subcarriers: [6, 8]}

  # Few rays, few subcarriers, panels, sites, and no structure in angle.
  - channel: one_ring
    channel_settings: {min_paths: 1, max_paths: 6, min_spread_deg: 2, max_spread_deg: 180}
    slots: {log: [5, 40]}
    system: {<<: *varied, subcarriers: {log: [1, 16]}, antennas: {log: [8, 48]}}
  - channel: uma
    system: {<<: *varied, antennas: 32, array: {one_of: [{rows: 4, polarisations: 2}, {rows: 4}, {polarisations: 2}, {sites: 2}, {calibrated: false}]}}
    slots: [8, 24]
    array: 0.9
  - *grid
  - channel: rayleigh
    slots: {log: [10, 80]}
    system: {<<: *varied, users: {log: [100, 800]}, active: {log: [5, 50]}, antennas: {log: [4, 48]}, subcarriers: {log: [1, 6]}}
  - channel: one_ring
    slots: [11, 26]
    system: {users: [250, 500], active: [42, 55], antennas: [32, 64], subcarriers: [6, 8]}
  - channel: one_ring_grid
    slots: {log: [12, 64]}
    system: {<<: *varied, users: [200, 600], active: [10, 55], antennas: {log: [12, 64]}, subcarriers: {log: [1, 3]}}

  - *grid
  - channel: uma
    slots: [11, 26]
    system: {users: [250, 500], active: [42, 55], antennas: {one_of: [32, 64]}, subcarriers: [6, 8]}
  - channel: one_ring
    channel_settings: {min_paths: 1, max_paths: 40, min_spread_deg: 5, max_spread_deg: 60}
    slots: {log: [8, 48]}
    system: {<<: *varied, antennas: {one_of: [16, 32, 64]}, array: {one_of: [{rows: 4}, {rows: 8}, {sites: 2}, {sites: 4}, {sites: 1}]}, subcarriers: {log: [1, 6]},
      fixed_noise: true, snr_db: [-12, 20], power_control: [0.2, 1], power_spread_db: 0}
  - *paper

  # The edges: next to nobody, ample slots, few antennas, many subcarriers, much noise.
  - channel: one_ring
    channel_settings: {min_paths: 1, max_paths: 16}
    slots: {log: [3, 40]}
    system: {<<: *varied, users: {log: [10, 300]}, active: [0, 8], antennas: {log: [1, 32]}, subcarriers: {log: [1, 8]}, snr_db: [-8, 50]}
  - channel: one_ring_grid
    slots: {log: [5, 32]}
    system: {<<: *varied, users: {log: [30, 200]}, active: {log: [2, 24]}, antennas: {log: [8, 32]}, subcarriers: {log: [1, 48]}, snr_db: [-10, 50]}
  - *ring
  - channel: one_ring
    slots: {log: [12, 56]}
    system: {<<: *varied, array: {calibrated: false}, subcarriers: {log: [1, 8]}}
    array: 0.7
