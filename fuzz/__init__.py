"""Feeds damaged files to our own parsers. It takes minutes, and so is no part of the tests."""
