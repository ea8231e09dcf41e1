"""Unsourced random access: one codebook for all, and a list of messages."""
