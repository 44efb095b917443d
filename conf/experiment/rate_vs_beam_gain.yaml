# @package _global_
# The most power on two targets that only the IRS can see, while each user keeps a minimum rate.
defaults:
  - override /scenario: isac

experiment:
  name: rate_vs_beam_gain
  x: objective.min_rate_dl
  against: simulated

drops: 64
schemes: [IRS, random-phases]
objective:
  kind: beampattern_gain
  min_rate_dl: [2, 4, 6, 8, 9, 9.5]
