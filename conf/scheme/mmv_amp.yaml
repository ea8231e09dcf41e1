# @package scheme.mmv_amp
# Liu and Yu's AMP with the vector MMSE denoiser. It is told the gains.
_target_: unfolded_amp.receivers.mmv_amp.MmvAmp
