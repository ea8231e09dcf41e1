# @package _global_
# The prior over angle and delay. Its features do not depend on size, so most frames are small.
# UMi and Zadoff-Chu pilots stay out, as a test on what it has never met.
layers: 12
steps: 4500
batch_size: 1
learning_rate: 0.0015
optimizer: muon
trainer:
  gradient_clip_val: 15.0
loss:
  detection: 1.5
validate_every: 500
held_out_batches: 24
model:
  scheme: wideband
  receiver:
    iterations: ${layers}
    weights: untrained
    learn: true

gains: 0.15
noise_variance: 0.2
slots: [3, 8]
# With oc.create, a form that the command line gives replaces this one, and is not merged with it.
system: {users: "${oc.create:{log: [50, 250]}}", active: [10, 24], antennas: [14, 30], subcarriers: [5, 10], snr_db: "${oc.create:{one_of: [0, 5, 10, 15, 20, 25, 30, 30, 30, 30, 35, 45]}}"}

cases:
  - &grid
    channel: one_ring_grid
    channel_settings: {min_paths: 3, max_paths: 8}
    slots: [2, 6]
    system: &varied
      power_spread_db: {one_of: [0, 0, 0, 0, 0, 5, 12, 25]}
      pilots: {one_of: [distinct, distinct, distinct, distinct, distinct, distinct, identical]}
      pilot_type: {one_of: [gaussian, gaussian, qpsk]}
  - &ring
    channel: one_ring
    channel_settings: {min_paths: 4, max_paths: 22}
    system: *varied
  - &uma
    channel: uma
    system: {<<: *varied, antennas: {one_of: [16, 32, 32]}}
  - &rays
    channel: one_ring
    channel_settings: {min_paths: 1, max_paths: 4}
    slots: [2, 7]
    system: *varied

  # Many subcarriers and next to no slots.
  - channel: one_ring_grid
    channel_settings: {min_paths: 4, max_paths: 10}
    slots: [1, 2]
    system: {<<: *varied, users: [60, 150], active: [8, 18], antennas: [12, 20], subcarriers: {log: [20, 64]}}
  - channel: uma
    slots: [1, 3]
    system: {<<: *varied, users: [60, 130], active: [10, 26], antennas: 16, subcarriers: {log: [16, 64]}}

  # No structure in angle, or none that is known.
  - channel: one_ring
    channel_settings: {min_paths: 1, max_paths: 14}
    slots: {log: [2, 12]}
    system: {<<: *varied, array: {calibrated: false}, subcarriers: {log: [3, 40]}, antennas: {log: [4, 64]}, active: [10, 50], users: [100, 400]}
    array: 0.8
  - *ring

  # Panels and sites.
  - channel: uma
    system: {<<: *varied, antennas: 32, array: {one_of: [{rows: 4, polarisations: 2}, {rows: 4}, {polarisations: 2}, {sites: 2}]}}
    array: 0.9
  - channel: one_ring
    channel_settings: {min_paths: 1, max_paths: 12, min_spread_deg: 5, max_spread_deg: 120}
    system: {<<: *varied, antennas: {one_of: [16, 32]}, array: {one_of: [{rows: 4}, {sites: 2}, {sites: 4}]}, subcarriers: {log: [2, 12]},
      fixed_noise: true, snr_db: [-12, 20], power_control: [0.2, 1], power_spread_db: 0}

  # Bands that are split, and ample slots.
  - channel: one_ring
    channel_settings: {min_paths: 1, max_paths: 20}
    slots: {log: [6, 40]}
    system: {<<: *varied, users: [50, 150], active: [8, 40], antennas: {log: [4, 12]}, subcarriers: {log: [3, 48]}}
  - *uma

  # The paper's own size.
  - channel: one_ring_grid
    slots: [4, 9]
    system: &paper {users: [300, 600], active: [40, 55], antennas: 64, subcarriers: [6, 8]}
  - *rays

  # The edges: few users, few antennas, few subcarriers, much noise, or no structure at all.
  - channel: one_ring
    channel_settings: {min_paths: 1, max_paths: 20}
    slots: {log: [1, 16]}
    system: {<<: *varied, users: {log: [10, 300]}, active: [0, 8], antennas: {log: [1, 24]}, subcarriers: {log: [2, 24]}, snr_db: [-10, 60]}
  - channel: rayleigh
    slots: {log: [2, 16]}
    system: {<<: *varied, users: [40, 200], active: [2, 24], antennas: {log: [2, 24]}, subcarriers: {log: [2, 16]}, snr_db: [-10, 40]}
  - channel: one_ring
    slots: [8, 13]
    system: {<<: *paper, subcarriers: {log: [3, 8]}}
  - *grid
  - channel: one_ring
    channel_settings: {min_paths: 1, max_paths: 16}
    slots: [1, 3]
    system: {<<: *varied, users: [60, 130], active: [8, 24], antennas: [8, 20], subcarriers: {log: [14, 64]}}
  - channel: uma
    slots: [6, 12]
    system: {<<: *paper, subcarriers: {log: [3, 8]}}
  - channel: one_ring_grid
    slots: {log: [3, 12]}
    system: {<<: *varied, subcarriers: {log: [2, 16]}, snr_db: [-10, 12]}
  - channel: uma
    slots: {log: [2, 14]}
    system: {<<: *varied, antennas: {one_of: [8, 16, 32]}, array: {calibrated: false}, subcarriers: {log: [3, 40]}, active: [10, 50], users: [100, 400]}
    array: 0.8
  - channel: one_ring_grid
    channel_settings: {min_paths: 5, max_paths: 12}
    slots: [1, 2]
    system: {users: [140, 260], active: [16, 26], antennas: [24, 32], subcarriers: {log: [24, 48]}}

  # Where there is little or nothing to gain, and much to lose.
  - &rich
    channel: one_ring
    slots: [5, 9]
    system: {users: [120, 250], active: [24, 34], antennas: [32, 64], subcarriers: [6, 9], snr_db: {one_of: [10, 20, 30, 30]}}
  - channel: rayleigh
    slots: [2, 8]
    system: {<<: *varied, users: [100, 250], active: [16, 34], antennas: [16, 40], subcarriers: {log: [4, 20]}}
  - *rich

  # On the brink, where some bins hold more paths than can be told apart.
  - &brink
    channel: one_ring_grid
    channel_settings: {min_paths: 6, max_paths: 12}
    slots: [2, 4]
    system: {users: [120, 250], active: [22, 32], antennas: [32, 40], subcarriers: [6, 10], snr_db: {one_of: [15, 30, 30, 40]}}
  - channel: one_ring
    channel_settings: {min_paths: 1, max_paths: 4}
    slots: [2, 6]
    system: {users: [120, 250], active: [22, 40], antennas: [24, 48], subcarriers: [6, 10]}
  - *brink
  - channel: one_ring_grid
    slots: 1
    system: {users: [80, 160], active: [16, 24], antennas: 24, subcarriers: [32, 56]}
