# @package _global_
# The scenario of Li, Shen and Clerckx (IEEE Transactions on Wireless Communications, 2023): two
# users on each side of a STAR surface. Its links are those of `yahya`.
defaults:
  - override /scenario: yahya

experiment:
  name: li_star
  x: scenario.power_bs_dbm
  by: hardware.star

rho: 0
irs_size: 32
schemes: IRS
scenario:
  power_bs_dbm: [0, 5, 10, 15, 20]
  bs_tx_antennas: 4
  dl_users: 4
  dl_positions: [[48.5, 2, 0], [48.5, -2, 0], [51.5, 2, 0], [51.5, -2, 0]]
hardware:
  star: [split, coupled, switch, halves]
