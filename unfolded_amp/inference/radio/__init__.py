"""A radio's faults, fitted by the marginal likelihood of the Gaussian step, and undone."""
