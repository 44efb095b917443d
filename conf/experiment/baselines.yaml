# @package _global_
# The usual methods beside ours, on a downlink with as many users as antennas.
defaults:
  - override /scenario: downlink

experiment:
  name: baselines
  x: scenario.power_bs_dbm

schemes: IRS
compare_with: [wmmse, projected_gradient, regularised_zero_forcing, zero_forcing, matched_filter]
irs_size: 16
scenario:
  bs_tx_antennas: 4
  power_bs_dbm: [0, 10, 20, 30]
