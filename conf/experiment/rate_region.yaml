# @package _global_
# This axis draws the downlink's rate against the uplink's, as scenario.ul_share moves.
defaults:
  - override /solver: accelerated

experiment:
  name: rate_region
  x: ul_rate

scenario:
  ul_share: [0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1]
schemes: [FD-IRS-RB, FD-IRS-Non-RB, FD-No-IRS-RB, HD-IRS-RB]
