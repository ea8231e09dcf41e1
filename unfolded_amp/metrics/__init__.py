"""Estimates and their truth in, numbers and intervals out."""
