# @package _global_
# The noise is fixed, so that the bandwidth changes the channels alone.
defaults:
  - override /scenario: downlink

experiment:
  name: gain_vs_bandwidth
  x: scenario.bandwidth_mhz

schemes: [FD-IRS-RB, FD-Centre-IRS-RB, FD-Random-IRS-RB, FD-No-IRS-RB]
irs_size: 16x16
scenario:
  dl_users: 1
  bs_tx_antennas: 4
  noise_dbm: -94
  noise_figure_db: 0
  subcarriers: 65
  delay_spread_ns: 50
  bandwidth_mhz: [1, 2, 5, 10, 20, 50, 100, 200]
