# @package _global_
# The model `turbo` over SNRs and sizes. On clean frames alone, it learns to take noise for users.
defaults:
  - turbo
  - _self_

steps: 720
validate_every: 120
held_out_batches: 24
slots: [11, 25]
# With oc.create, a form that the command line gives replaces this one, and is not merged with it.
system:
  snr_db: "${oc.create:{one_of: [4, 6, 8, 10, 13, 16, 20, 25, 30, 30, 30]}}"
cases:
  - system: {users: [250, 500], active: [40, 55], antennas: 64, subcarriers: [4, 8]}
  - system: {users: [150, 400], active: [20, 30], antennas: 32, subcarriers: [3, 8]}
  - system: {users: [200, 500], active: [45, 55], antennas: [48, 64], subcarriers: [6, 8]}
  - system: {users: [100, 500], active: [5, 40], antennas: [16, 64], subcarriers: [1, 4]}
    slots: {log: [12, 48]}
