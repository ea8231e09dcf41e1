defaults:
  - common
  - _self_
  - channel: one_ring_grid
  - model: damping
  - scenario: paper # or near_far, crowded, spread, cell_free, planar
  - impairments: null # one, or several as impairments="[tone,adc]"
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

layers: 20
domain: spatial # or angular; for the models damping, tied and tuned

# The frames. `slots` and any number of the system or of an impairment may be a range [low,high].
slots: 58
system:
  antennas: 16
  subcarriers: 1
cases: [] # conditions that take turns, each with a channel, system, impairments and slots
gains: false # tell the receiver these: true, or the share of batches in which to
noise_variance: false

steps: 200
batch_size: 6
learning_rate: null # by default 0.08, or the `training_defaults` of a model with a _target_
optimizer: adam # or muon, for a network with hidden layers
loss:
  channel: 1.0
  detection: null # by default 0, or likewise
loss_function: null # module.name of your own function(stages, frame), in place of that loss
learn_pilots: null # or unit_power, or constant_modulus
validate_every: 25 # steps; checkpoints are written then
held_out_batches: 16 # for validation, and as many for the final test
max_skipped_in_a_row: 10 # non-finite steps
gradient_checkpointing: false
workers: 0 # processes that simulate frames
harmless_edit: false # true: resume a run across an edit of the code that changes no result
label: trained # the scheme's name in output_dir/scheme.yaml

trainer: # arguments of Lightning's Trainer, but for those that the keys above replace
  accelerator: cpu
  devices: 1
  gradient_clip_val: 1.0

hydra:
  help:
    template: |
      Trains the layers of a receiver on simulated frames, starting from the paper's algorithm.
      As `python train.py` or `unfolded-amp-train`, with key=value:

        (nothing)                                   20 layers of learned damping, in minutes
        model=tuned layers=30 output_dir=run        ten scalars a layer; writes run/best.ckpt
        slots="[50,80]" system.snr_db="[15,30]"     draw G and the SNR from ranges
        trainer.devices=2 trainer.strategy=ddp      two processes

      The same command resumes an interrupted run.

      $APP_CONFIG_GROUPS
      Keys and their defaults:

      $CONFIG
