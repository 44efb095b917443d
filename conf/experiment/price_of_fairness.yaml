# @package _global_
# The sum rate gives up the uplink as the self-interference grows. The fair objectives may not.
experiment:
  name: price_of_fairness
  x: scenario.si_db
  by: objective
  metrics: [bound, least_rate]

schemes: FD-IRS-RB
irs_size: 36
objective:
  kind: [sum_rate, proportional_fair, max_min]
scenario:
  users: 2
  si_db: [0, 10, 20, 30, 40, 50]
