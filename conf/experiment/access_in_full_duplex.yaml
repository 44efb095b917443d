# @package _global_
# The paper's system with three users each way, with and without SIC and rate splitting.
experiment:
  name: access_in_full_duplex
  x: rho
  by: [scenario.access_ul, scenario.access_dl]
  metrics: [bound]

rho: [0.001, 0.01, 0.1, 0.4, 1, 4, 10]
schemes: FD-IRS-RB
scenario:
  users: 3
  access_ul: [linear, sic]
  access_dl: [linear, rsma]
