# Each stage goes on from the one before, with the keys of conf/model/MODEL.yaml under its own.
# They are the keywords of ua.train, and these:
#   first_cases: train on only so many of the model's cases
#   only: train only the parameters whose names begin so
#   seeds: one run for each, all from the same start
#   average_from: average the runs' weights at every validation from this step on. Without it,
#     the stage ends with the weights of its best validation
# A value marked "chosen" was not recorded when the shipped weights were trained.

ep:
  model: ep
  stages:
    - steps: 6000
      first_cases: 37 # without those around the named scenarios
      loss: {detection: 1.0}
      held_out_batches: 74
    - steps: 4500
      learning_rate: 0.001
      seeds: [1] # chosen
    - steps: 1600
      learning_rate: 0.0004
      seeds: [2, 3] # chosen
      validate_every: 100
      average_from: 300 # single checkpoints differ by about 0.5 in their log-odds

wideband:
  model: wideband
  stages:
    - steps: 3300
      first_cases: 23 # chosen
    - steps: 550
      learning_rate: 0.0007
      seeds: [1, 2] # chosen
      validate_every: 50 # chosen
      average_from: 300 # chosen
    - steps: 1100
      only: layer.judge. # the network that predicts the error
      seeds: [3] # chosen, as is the model's learning rate here
    - steps: 1800
      only: layer.prior.empty. # what stands in for the layers over an empty bin's delays
      learning_rate: 0.005
      seeds: [7]
      validate_every: 50
      average_from: 1450

neural_amp:
  model: neural
  stages:
    - trainer: {max_epochs: 9} # the first 2,250 of its 4,000 steps
    - steps: 450
      learning_rate: 0.0009
      seeds: [1]

lamp:
  model: lamp
  stages:
    - {}
