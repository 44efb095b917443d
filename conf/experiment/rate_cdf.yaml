# @package _global_
# This axis gives the distribution over drops, with a figure for each point.
experiment:
  name: rate_cdf
  x: rate
