system:
  users: 500 # K
  active: 50 # Ka
  antennas: 64 # M
  subcarriers: 8 # P
  snr_db: 30
  pilots: distinct # or identical on all subcarriers
  power_control: 1.0 # from 0, the full path loss in a 1 km cell, to 1, perfect
  power_spread_db: 0.0 # a further spread of user powers, uniform in dB
  activity: null # each user's chance of sending, in place of an exact number
  array: # the antennas' layout, which the schemes know; the columns follow from M
    sites: 1
    polarisations: 1
    rows: 1
    calibrated: true
  fixed_noise: false # true: the noise is 1, and snr_db is that of one user at 1 km
  path_loss_slope_db: 37.6 # for ten times the distance
  shadowing_db: 0.0
  placement: area # users are spread evenly in area, or in distance
  nearest_km: 0.035
  pilot_type: gaussian # or qpsk, or zadoff_chu
  pilot_seed: null # fixes one pilot matrix for all frames
  pilot_file: null # or reads it from a file
  pilot_variable: null # its name there, if the file has several
  user_snr_db: null # a list with each user's SNR over a fixed noise, in place of snr_db
  ebn0_db: null # sets the noise in scenario=unsourced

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
