# @package _global_
# The least power for bounded errors. The bound is the norm within which 95 % of the errors of
# zhou_outage fall: 0.01 times the root of half the 95 % point of a χ² with 72 degrees of freedom.
# Their points are the means of 100 drops that are stored with their code.
defaults:
  - override /scenario: zhou

experiment:
  name: zhou_worst_case
  x: objective.min_rate_dl
  reference:
    - label: Zhou et al.
      scheme: IRS
      x: [1, 2, 3, 4]
      y: [18.53, 23.51, 27.33, 30.90]

rho: 0
irs_size: 6
schemes: [IRS, IRS-Non-RB]
objective:
  kind: least_power
  min_rate_dl: [1, 2, 3, 4]
scenario:
  relative_error_radius: 0.0681
  direct_error_radius: 0
