# @package _global_
# Both designs take the least power for their least rates. Only one knows of the errors.
defaults:
  - override /scenario: downlink

experiment:
  name: outage_vs_errors
  x: scenario.nmse_db
  metrics: [outage, power_dbm]

schemes: [FD-IRS-RB, FD-IRS-Non-RB]
irs_size: 64
error_draws: 64
objective:
  kind: least_power
  min_rate_dl: 2
scenario:
  nmse_db: {all: [-30, -25, -20, -15, -10, -5, 0]}
