"""Feeds damaged files to each parser. It takes minutes, and so is no part of the tests."""
