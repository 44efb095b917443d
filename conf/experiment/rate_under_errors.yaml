# @package _global_
# Three designs take the least power for 2 bit/s/Hz. Each drop gives one true channel.
defaults:
  - override /scenario: zhou

experiment:
  name: rate_under_errors
  x: rate
  metrics: [ideal_receiver_dl_user_1]
  by: [objective.max_outage]
  labels: {"IRS, non-robust": naive, "IRS, for the mean": for the mean, "IRS, 5 % outage": for the outage}

rho: 0
irs_size: 16
error_draws: 1
schemes: [IRS, IRS-Non-RB]
objective:
  kind: least_power
  min_rate_dl: 2
  max_outage: [null, 0.05]
  outage_rate: ideal_receiver
scenario:
  relative_cascade_error: 0.08
