"""Expectation propagation over angle and delay."""
