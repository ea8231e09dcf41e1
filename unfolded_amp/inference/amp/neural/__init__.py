"""A denoiser that is a small network."""
