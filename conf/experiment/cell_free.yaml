# @package _global_
# Four stations in the corners of a square serve six users anywhere in it: all together, or as small
# cells. Four IRSs stand between them. The design is proportionally fair.
defaults:
  - override /scenario: cells

experiment:
  name: cell_free
  x: rate
  metrics: [user_rate]
  by: scenario.serving

irs_size: 64
schemes: [IRS, No-IRS]
objective:
  kind: proportional_fair
scenario:
  power_bs_dbm: 20
  dl_users: 6
  bs_tx_antennas: 2
  serving: [all, strongest]
  bs_positions: [[0, 0, 10], [200, 0, 10], [0, 200, 10], [200, 200, 10]]
  irs_positions: [[100, 50, 5], [100, 150, 5], [50, 100, 5], [150, 100, 5]]
  dl_centres: [[100, 100, 0]]
  dl_box: [200, 200, 0]
