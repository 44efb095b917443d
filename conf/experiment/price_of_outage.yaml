# @package _global_
# The paper's system: the bound on the mean sum rate, and the sum of the rates at 1 % outage.
experiment:
  name: price_of_outage
  x: rho
  by: [objective.max_outage]

rho: [0.001, 0.01, 0.1, 0.4, 1, 4, 10]
drops: 64
schemes: FD-IRS-RB
objective:
  max_outage: [null, 0.01]
