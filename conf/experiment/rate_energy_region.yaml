# @package _global_
# The most harvested power while each user keeps a minimum rate, against the sum rate.
defaults:
  - override /scenario: swipt

experiment:
  name: rate_energy_region
  x: objective.min_rate_dl
  against: simulated

drops: 64
objective:
  kind: harvested_power
  min_rate_dl: [2, 4, 6, 7, 7.5, 8]
