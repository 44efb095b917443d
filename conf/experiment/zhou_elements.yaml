# @package _global_
# The errors grow with the IRS. Zhou et al. count only the easiest 46 % of their 100 drops, and
# these curves count all. scripts/zhou_easy_drops.py compares the two on such drops alone.
defaults:
  - override /scenario: zhou

experiment:
  name: zhou_elements
  x: irs_size
  by: [scenario.relative_cascade_error]
  reference:
    - label: Zhou et al., easy drops, δ = 0
      where: {relative_cascade_error: 0}
      x: [4, 8, 12, 16]
      y: [22.70, 21.86, 21.19, 20.59]
    - label: Zhou et al., easy drops, δ = 0.08
      where: {relative_cascade_error: 0.08}
      x: [4, 8, 12, 16]
      y: [23.14, 22.80, 22.61, 22.51]
    - label: Zhou et al., easy drops, δ = 0.12
      where: {relative_cascade_error: 0.12}
      x: [4, 8, 12, 16]
      y: [23.43, 23.49, 23.86, 24.60]

rho: 0
irs_size: [4, 8, 12, 16]
drops: 128
schemes: IRS
objective:
  kind: least_power
  min_rate_dl: 2
  max_outage: 0.05
  outage_rate: ideal_receiver
scenario:
  relative_cascade_error: [0, 0.08, 0.12]
