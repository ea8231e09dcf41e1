"""The numbers that the neural denoiser and its kernel share."""

CELL_FEATURES, BIN_FEATURES, USER_FEATURES, FRAME_FEATURES = 8, 8, 8, 17
TINY = 1e-10
SUREST = 15.0  # log-odds, short of where a probability rounds to 1
LOUDEST = 4.0  # the greatest variance, over the power of its bin
