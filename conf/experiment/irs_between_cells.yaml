# @package _global_
# The IRS moves along the road from one station to the other. The users stay at the cell edge.
defaults:
  - override /scenario: cells

experiment:
  name: irs_between_cells
  x: scenario.irs_position.x

schemes: [IRS, Random-IRS, No-IRS]
scenario:
  irs_position: [[0, 20, 40, 60, 80, 90, 100, 110, 120, 140, 160, 180, 200], 10, 0]
