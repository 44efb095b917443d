# @package _global_
# The system of `zhao`, with beyond-diagonal surfaces. Theirs are unitary and not symmetric.
defaults:
  - zhao

experiment:
  name: zhao_groups
  by: hardware.group_size
  reference:
    - label: Zhao et al., groups of 4
      axis: power_bs_dbm
      scheme: IRS
      where: {group_size: 4}
      x: [10, 15, 20, 25, 30, 35, 40, 45, 50]
      y: [2.041, 4.230, 7.660, 12.387, 18.304, 25.142, 32.121, 38.892, 45.532]
    - label: Zhao et al., fully connected
      axis: power_bs_dbm
      scheme: IRS
      where: {group_size: all}
      x: [10, 15, 20, 25, 30, 35, 40, 45, 50]
      y: [2.284, 4.818, 9.038, 14.640, 20.912, 27.432, 34.038, 40.669, 47.309]

schemes: IRS
hardware:
  group_size: [1, 4, all]
  reciprocal: false
