"""Transforms, linear algebra, threads and memory limits."""
