# @package _global_
# The cell of Ke et al., IEEE TSP 2020, which the defaults describe.
