# @package _global_
# Each element adds gain, and each consumes power.
defaults:
  - override /scenario: downlink

experiment:
  name: efficiency_vs_irs_size
  x: irs_size
  by: objective.element_power_dbm

schemes: IRS
precision: double # the largest IRS passes an SNR of 50 dB
irs_size: [16, 32, 64, 128, 256, 512, 1024]
objective:
  kind: energy_efficiency
  amplifier_efficiency: 0.4
  static_power_dbm: 30
  element_power_dbm: [0, 5, 10]
scenario:
  direct_loss_db: 20
