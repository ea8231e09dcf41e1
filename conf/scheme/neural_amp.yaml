# @package scheme.neural_amp
# Twenty layers of angular AMP with a neural denoiser.
_target_: unfolded_amp.receivers.neural_amp.NeuralAmp
