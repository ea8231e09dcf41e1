"""All compiled code. Import it only where it runs: Numba takes a while to load."""
