# @package _global_
# The least power for an outage of 5 %. Zhou et al. reach it by an inequality of Bernstein's kind.
# Their points are the means of 100 drops that are stored with their code.
defaults:
  - override /scenario: zhou

experiment:
  name: zhou_outage
  x: objective.min_rate_dl
  reference:
    - label: Zhou et al.
      x: [1, 2, 3, 4]
      y: [18.26, 23.20, 26.96, 30.30]

rho: 0
irs_size: 6
schemes: IRS
objective:
  kind: least_power
  min_rate_dl: [1, 2, 3, 4]
  max_outage: 0.05
  outage_rate: ideal_receiver
scenario:
  relative_cascade_error: 0.01
