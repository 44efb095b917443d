# @package _global_
defaults:
  - override /solver: accelerated

experiment:
  name: wsr_vs_si
  x: scenario.si_db

scenario:
  si_db: [-10, 0, 10, 20, 30, 40, 50, 60]
schemes: [FD-IRS-RB, FD-IRS-Non-RB, FD-No-IRS-RB, HD-IRS-RB, HD-No-IRS-RB]
