"""Unfolded expectation propagation: the exact Gaussian step, the learned prior, the layer."""
