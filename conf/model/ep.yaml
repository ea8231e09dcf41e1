# @package _global_
# EP's prior. Its features do not depend on size, so most frames are small and cheap.
# UMi and Zadoff-Chu pilots stay out, as a test on what it has never met.
layers: 14
steps: 12000
batch_size: 1
learning_rate: 0.002
optimizer: muon
trainer:
  gradient_clip_val: 15.0 # seldom reached: clipping plays down the rare errors that calibrate it
loss:
  detection: 1.5
validate_every: 1500
held_out_batches: 59
model:
  scheme: ep
  receiver:
    iterations: ${layers}
    weights: untrained
    learn: true

gains: 0.3
noise_variance: 0.35
slots: [4, 20]
system: {users: [100, 320], active: [8, 40], antennas: [16, 56], subcarriers: [2, 7], snr_db: [-3, 40]}

cases:
  # Like the paper's cell.
  - channel: one_ring_grid
    slots: [6, 11]
    system: {users: 500, active: [40, 60], antennas: 64, subcarriers: 8, snr_db: [15, 40]}
    gains: 0.1
  - channel: one_ring
    system: &varied
      power_spread_db: {one_of: [0, 0, 0, 3, 6, 10, 15, 20, 30]}
      pilots: {one_of: [distinct, distinct, distinct, distinct, distinct, identical]}
      pilot_type: {one_of: [gaussian, gaussian, qpsk]}
  - channel: uma
    system: {<<: *varied, antennas: {one_of: [16, 32, 64]}}
  - channel: one_ring_grid
    channel_settings: {min_paths: 3, max_paths: 18}
    slots: {log: [3, 16]}
    system: {<<: *varied, antennas: [32, 96]}
  - channel: one_ring_grid
    slots: [18, 56]
    system: {<<: *varied, users: [300, 600], active: [30, 55], antennas: [12, 32], subcarriers: 1, snr_db: [10, 40]}
  - channel: one_ring # few rays
    channel_settings: {min_paths: 1, max_paths: 4, min_spread_deg: 2, max_spread_deg: 180}
    slots: {log: [3, 24]}
    system: {<<: *varied, subcarriers: {log: [1, 8]}}
  - channel: one_ring
    channel_settings: {min_paths: 2, min_spread_deg: 2, max_spread_deg: 100}
    slots: {log: [6, 48]}
    system: {<<: *varied, antennas: {log: [4, 48]}, subcarriers: {log: [1, 4]}, shadowing_db: [0, 8], power_control: [0.5, 1]}

  # Independent fading over a noise floor: near and far, crowded, spread, and faint.
  - channel: rayleigh
    slots: {log: [25, 120]}
    system: {<<: *varied, users: {log: [300, 2500]}, active: {log: [25, 110]}, antennas: {log: [4, 24]}, subcarriers: 1, fixed_noise: true,
      snr_db: [-15, 15], power_control: {one_of: [0, 0, 0.3, 0.6]}, power_spread_db: 0, shadowing_db: {one_of: [0, 0, 4, 8]},
      placement: {one_of: [area, distance]}, nearest_km: [0.025, 0.1]}
  - channel: rayleigh
    slots: {log: [30, 110]}
    system: {<<: *varied, users: {log: [600, 3000]}, active: {log: [60, 400]}, antennas: {log: [48, 256]}, subcarriers: 1, fixed_noise: true,
      snr_db: [-20, 10], power_spread_db: {one_of: [0, 0, 0, 3, 10]}}
  - channel: rayleigh
    slots: {log: [20, 80]}
    system: {<<: *varied, users: {log: [300, 1500]}, active: {log: [15, 80]}, antennas: {log: [8, 80]}, subcarriers: 1, fixed_noise: true,
      snr_db: [-10, 10], power_spread_db: [5, 25]}
  - channel: rayleigh
    slots: {log: [5, 20]}
    system: {<<: *varied, users: [200, 700], active: [20, 70], antennas: {log: [16, 128]}, subcarriers: {log: [2, 16]}, power_spread_db: {one_of: [0, 0, 0, 5, 12]}}

  # Several sites.
  - channel: one_ring
    channel_settings: {min_paths: 40, max_paths: 100, min_spread_deg: 6, max_spread_deg: 16}
    slots: {log: [8, 36]}
    system: {<<: *varied, users: [500, 1000], active: [35, 70], antennas: 112, array: {sites: 7}, subcarriers: 1, fixed_noise: true,
      snr_db: [8, 25], power_control: [0, 0.6], power_spread_db: 0, nearest_km: [0.01, 0.035]}
    gains: 0.6
    noise_variance: 0.6
  - channel: one_ring
    channel_settings: {min_spread_deg: 3, max_spread_deg: 40}
    slots: {log: [6, 40]}
    system: {<<: *varied, users: [200, 800], active: [15, 60], antennas: {one_of: [24, 48, 72]}, array: {one_of: [{sites: 2}, {sites: 3}, {sites: 4}]},
      subcarriers: {log: [1, 3]}, fixed_noise: true, snr_db: [-10, 25], power_control: [0, 1], power_spread_db: 0, shadowing_db: [0, 8]}
    gains: 0.5
    array: 0.85
  - channel: rayleigh
    slots: {log: [8, 40]}
    system: {<<: *varied, users: [150, 600], active: [10, 70], antennas: {one_of: [24, 48]}, array: {one_of: [{sites: 3}, {sites: 6}, {sites: 12}, {sites: 24}]},
      subcarriers: {log: [1, 3]}, fixed_noise: true, snr_db: [-15, 15], power_control: [0, 1], power_spread_db: 0, shadowing_db: [0, 8]}
    gains: 0.5
    array: 0.85

  # Panels, and arrays with no calibration.
  - channel: uma
    slots: {log: [5, 24]}
    system: {<<: *varied, antennas: {one_of: [32, 64, 64]}, array: {one_of: [{rows: 4, polarisations: 2}, {rows: 4, polarisations: 2}, {rows: 8}, {polarisations: 2}]}}
    array: 0.85
  - channel: one_ring
    channel_settings: {min_paths: 1, max_paths: 6, min_spread_deg: 5, max_spread_deg: 180}
    slots: {log: [3, 20]}
    system: {<<: *varied, antennas: {one_of: [32, 64, 64]}, array: {one_of: [{rows: 8}, {rows: 8}, {rows: 4}, {rows: 2, polarisations: 2}]}, subcarriers: {log: [1, 8]}}
    array: 0.8
  - channel: one_ring
    channel_settings: {min_paths: 1, max_paths: 30, min_spread_deg: 5}
    slots: {log: [6, 40]}
    system: {<<: *varied, array: {calibrated: false}, subcarriers: {log: [1, 12]}}
    array: 0.6
  - channel: one_ring_grid
    slots: {log: [7, 24]}
    system: {<<: *varied, users: [200, 600], active: [20, 60], antennas: [32, 80], array: {calibrated: false}, subcarriers: [3, 10], power_spread_db: {one_of: [0, 0, 8]}}
    array: 0.6
  - channel: uma
    slots: {log: [6, 30]}
    system: {<<: *varied, antennas: {one_of: [16, 32, 64]}, array: {calibrated: false}}
    array: 0.6

  # Many subcarriers, or many antennas.
  - channel: one_ring_grid
    slots: {log: [2, 8]}
    system: {<<: *varied, users: [150, 500], active: [15, 50], antennas: {log: [24, 64]}, subcarriers: {log: [16, 64]}}
  - channel: one_ring
    channel_settings: {min_paths: 1, min_spread_deg: 3}
    slots: {log: [2, 12]}
    system: {<<: *varied, users: [60, 250], antennas: {log: [4, 32]}, subcarriers: {log: [12, 64]}}
  - channel: one_ring
    channel_settings: {min_paths: 3, min_spread_deg: 3}
    slots: {log: [4, 20]}
    system: {<<: *varied, users: [100, 250], active: [15, 80], antennas: {log: [96, 256]}, subcarriers: {log: [1, 3]}}

  # Gains that lie far apart.
  - channel: one_ring
    channel_settings: {min_paths: 2, min_spread_deg: 5}
    slots: {log: [8, 48]}
    system: {<<: *varied, antennas: {log: [8, 48]}, subcarriers: {log: [1, 6]}, fixed_noise: true, snr_db: [-15, 15], power_control: [0, 0.5], power_spread_db: 0,
      shadowing_db: [0, 8], placement: {one_of: [area, distance]}}
  - channel: rayleigh
    slots: {log: [8, 64]}
    system: {<<: *varied, active: {log: [3, 60]}, antennas: {log: [4, 128]}, subcarriers: {log: [1, 8]}, fixed_noise: true, snr_db: [20, 55], power_spread_db: [20, 60]}
  - channel: one_ring_grid
    slots: {log: [6, 32]}
    system: {<<: *varied, antennas: [24, 64], subcarriers: {log: [1, 8]}, snr_db: [20, 60], power_spread_db: [20, 60]}

  # Buried in noise.
  - channel: one_ring_grid
    slots: {log: [6, 32]}
    system: {<<: *varied, users: [200, 500], active: [10, 60], snr_db: [-20, 8]}
  - channel: rayleigh
    slots: {log: [8, 80]}
    system: {<<: *varied, users: {log: [50, 1000]}, active: {log: [2, 50]}, antennas: {log: [4, 256]}, subcarriers: {log: [1, 4]}, snr_db: [-20, 10]}

  # Crowded, or with a large share of the users sending.
  - channel: one_ring
    slots: {log: [4, 28]}
    system: {<<: *varied, users: [130, 300], active: [30, 120], antennas: [24, 64]}
  - channel: rayleigh
    slots: {log: [4, 40]}
    system: {<<: *varied, users: [100, 200], active: [10, 100], antennas: {log: [4, 256]}, subcarriers: {log: [1, 16]}}

  # The edges: tiny systems, next to nobody, ample slots, and one to three antennas.
  - channel: one_ring
    slots: {log: [1, 40]}
    system: {<<: *varied, users: [20, 80], active: [0, 20], antennas: {log: [1, 24]}, subcarriers: {log: [1, 4]}, snr_db: [-5, 60]}
  - channel: one_ring_grid
    channel_settings: {min_paths: 1, max_paths: 12}
    slots: {log: [1, 24]}
    system: {<<: *varied, users: {log: [6, 300]}, active: [0, 6], antennas: {log: [4, 48]}, subcarriers: {log: [1, 8]}, snr_db: [-5, 50]}
  - channel: one_ring
    slots: {log: [4, 64]}
    system: {<<: *varied, users: {log: [30, 800]}, active: [0, 1], antennas: {log: [4, 40]}, subcarriers: {log: [1, 6]}, snr_db: [-10, 30]}
  - channel: one_ring_grid
    slots: [16, 72]
    system: {<<: *varied, users: [40, 200], active: {log: [2, 40]}, antennas: [8, 32], subcarriers: [1, 3], snr_db: {one_of: [10, 20, 30, 40, 50, 70, 120]}}
  - channel: rayleigh
    slots: {log: [10, 100]}
    system: {<<: *varied, users: {log: [50, 1000]}, active: {log: [2, 40]}, antennas: [1, 4], subcarriers: {log: [1, 8]}, snr_db: [0, 50]}
  - channel: rayleigh
    slots: {log: [1, 16]}
    system: {<<: *varied, users: {log: [10, 200]}, active: {log: [1, 10]}, antennas: {log: [2, 64]}, subcarriers: {log: [1, 64]}, snr_db: [-10, 70]}

  # The large end of several sites, and the paper's cell again.
  - channel: one_ring
    channel_settings: {min_paths: 20, max_paths: 100, min_spread_deg: 6, max_spread_deg: 16}
    slots: {log: [20, 64]}
    system: {<<: *varied, users: [900, 1600], active: [60, 140], antennas: {one_of: [64, 80]}, array: {sites: 4}, subcarriers: 1, fixed_noise: true,
      snr_db: [8, 25], power_control: [0.1, 0.5], power_spread_db: 0, nearest_km: [0.01, 0.035]}
    gains: 0.6
    noise_variance: 0.6
  - channel: one_ring_grid
    slots: [5, 12]
    system: {<<: *varied, users: [200, 400], active: [25, 45], antennas: [48, 72], subcarriers: [5, 10], snr_db: [8, 40], power_spread_db: 0}
    gains: 0.1

  # Around the named scenarios, whose users' powers end more sharply than most above. They come
  # often, since a frame says little of how many users are too weak to be heard.
  - &spread
    channel: rayleigh
    slots: [44, 84]
    system: {users: [600, 1400], active: [35, 65], antennas: [16, 72], subcarriers: 1, fixed_noise: true, snr_db: [-2, 2], power_spread_db: [12, 18],
      pilot_type: {one_of: [qpsk, qpsk, gaussian]}}
  - &crowded
    channel: rayleigh
    slots: [70, 110]
    system: {users: [1100, 2400], active: [170, 330], antennas: [120, 256], subcarriers: 1, fixed_noise: true, snr_db: [-18, 3]}
  - &independent
    channel: rayleigh
    slots: [8, 14]
    system: &paper {users: [400, 600], active: [40, 60], antennas: [48, 80], subcarriers: [6, 10], snr_db: [10, 40]}
  - &uncalibrated
    channel: one_ring_grid
    slots: [8, 16]
    system: {<<: *paper, array: {calibrated: false}}
    array: 0.8
  - &planar
    channel: uma
    slots: [6, 13]
    system: {<<: *paper, antennas: 64, array: {rows: 4, polarisations: 2}}
    gains: 0.1
  - *spread
  - &cell_free
    channel: narrow_ring
    slots: [14, 40]
    system: {users: [1400, 2800], active: [90, 140], antennas: 112, array: {sites: 7}, subcarriers: 1, fixed_noise: true, snr_db: [14, 20],
      power_control: [0.2, 0.35], nearest_km: 0.01}
    gains: 0.5
    noise_variance: 0.5
  - *crowded
  - &near_far
    channel: rayleigh
    slots: [75, 120]
    system: {users: [1000, 2400], active: [75, 110], antennas: [5, 14], subcarriers: 1, fixed_noise: true, snr_db: [0, 8], power_control: 0,
      placement: distance, nearest_km: 0.05}
  - *independent
  - *spread
  - channel: one_ring
    channel_settings: {min_paths: 1, max_paths: 4}
    slots: [5, 12]
    system: {<<: *paper, antennas: 64, array: {rows: 8}}
  - *crowded
  - *uncalibrated
  - *spread
  - *planar
  - *near_far
  - *independent
  - *cell_free
  - *crowded
  - *spread
  - channel: one_ring_grid
    slots: [4, 7]
    system: *paper
    gains: 0.1
