# @package _global_
# A user walks along a street. One IRS has 256 elements, or two have 128 each.
defaults:
  - override /scenario: downlink

experiment:
  name: one_vs_two_irs
  x: scenario.dl_centre.x
  by: scenario.irs_positions
  labels:
    - [IRS, ""]
    - ["position of the IRSs = [100,5,0] m", one IRS]
    - ["position of the IRSs = [[75,5,0],[125,5,0]] m", two IRSs]

irs_size: 256
schemes: IRS
scenario:
  power_bs_dbm: 10
  dl_users: 1
  dl_centre: [[55, 65, 75, 85, 92, 100, 108, 115, 125, 135, 145], 0, 0]
  disc_radius: 0
  irs_positions: [[[100, 5]], [[75, 5], [125, 5]]]
  split_irs_size: true
