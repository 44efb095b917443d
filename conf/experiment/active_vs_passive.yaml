# @package _global_
# An active surface takes its share from the transmitters, so all curves have one total power.
defaults:
  - override /scenario: blocked

experiment:
  name: active_vs_passive
  x: irs_size
  by: hardware.irs_power_share

schemes: FD-IRS-RB
irs_size: [16, 64, 256, 1024]
scenario:
  power_bs_dbm: 30
  power_ul_dbm: 30
  noise_dbm: -90
hardware:
  irs_power_share: [0, 0.001, 0.1] # 0 is passive
  noise_irs_dbm: -90
