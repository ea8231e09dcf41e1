# @package _global_
# What model=ep stood for with EP's first network. It resumes such a run with these settings.
layers: 16
steps: 4500
batch_size: 1
learning_rate: 0.005
loss:
  detection: 3.0
validate_every: 500
held_out_batches: 30
model:
  scheme: ep
  receiver:
    iterations: ${layers}
    weights: untrained
    learn: true

slots: [4, 20]
system: {users: [120, 260], active: [10, 36], antennas: 48, subcarriers: [3, 8], snr_db: [0, 35]}
cases:
  - channel: one_ring_grid
    slots: [6, 14]
    system: {users: 500, active: [40, 60], antennas: 64, subcarriers: 8, snr_db: [20, 35]}
  - channel: uma
    system: {antennas: 64}
  - channel: one_ring
    system: {power_spread_db: [8, 20]}
  - channel: one_ring_grid
    slots: [20, 56]
    system: {users: [300, 500], active: [30, 55], antennas: [8, 20], subcarriers: 1, snr_db: [15, 35]}
  - channel: one_ring_grid
    channel_settings: {min_paths: 4, max_paths: 18}
    system: {antennas: [32, 96], snr_db: [5, 55], power_spread_db: [0, 6]}
  - channel: uma
    slots: [5, 28]
    system: {active: [20, 50], antennas: 32, power_spread_db: [8, 20]}
  - channel: one_ring
    channel_settings: {min_paths: 2, min_spread_deg: 2, max_spread_deg: 100}
    slots: [6, 36]
    system: {antennas: [8, 48], subcarriers: [1, 8], power_spread_db: [0, 12]}
  - channel: one_ring
    slots: [1, 40]
    system: {users: [30, 60], active: [0, 30], antennas: [1, 24], subcarriers: [1, 4], snr_db: [-5, 55]}
  - channel: one_ring
    system: {antennas: [32, 80], subcarriers: [4, 12]}
  - channel: one_ring_grid
    slots: [2, 24]
    system: {users: [20, 200], active: [0, 5], antennas: [4, 48], subcarriers: [1, 8], snr_db: [-5, 45]}
  - channel: one_ring_grid
    slots: [3, 16]
    system: {antennas: 64, power_spread_db: [0, 18]}
  - channel: one_ring_grid # buried in noise
    slots: [6, 32]
    system: {users: [300, 500], active: [10, 60], antennas: [16, 64], snr_db: [-12, 8]}
  - channel: one_ring # nobody, or next to nobody
    slots: [6, 64]
    system: {users: [100, 500], active: [0, 1], antennas: [8, 40], subcarriers: [1, 6], snr_db: [-10, 30]}
  - channel: one_ring_grid # ample slots
    slots: [20, 72]
    system: {users: [50, 200], active: [3, 40], antennas: [8, 24], subcarriers: [1, 3], snr_db: [10, 60]}
  - channel: one_ring # crowded
    slots: [4, 28]
    system: {users: [120, 200], active: [30, 120], antennas: [24, 64], snr_db: [-3, 35]}
