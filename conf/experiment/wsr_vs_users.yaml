# @package _global_
defaults:
  - override /solver: accelerated

experiment:
  name: wsr_vs_users
  x: scenario.users

scenario:
  users: [1, 2, 3, 4]
schemes: [FD-IRS-RB, FD-IRS-Non-RB, FD-No-IRS-RB, HD-IRS-RB]
