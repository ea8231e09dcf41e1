system:
  users: 500 # K
  active: 50 # Ka
  antennas: 64 # M
  subcarriers: 8 # P
  snr_db: 30
  pilots: distinct # or identical on all subcarriers
  power_control: 1.0 # from 0, the full path loss in a 1 km cell, to 1, perfect
  power_spread_db: 0.0 # a further spread of user powers, uniform in dB

seed: 0
output_dir: null # by default outputs/NAME-HASH, which the same command finds again
max_input_gb: 4 # the most that the arrays of a file or a bank may take, unpacked
threads: null # by default torch's own number

# Runs keep their own folders and records, so Hydra writes none for a single job.
hydra:
  run:
    dir: .
  sweep:
    dir: outputs/multirun/${now:%Y-%m-%d_%H-%M-%S}
  output_subdir: null
  job:
    chdir: false
