# @package _global_
# perfect_csi is an upper bound only for a solver that converges.
defaults:
  - override /solver: accelerated

experiment:
  name: bounds
  x: snr_db
  metrics: [bound, simulated, ideal_receiver, perfect_csi]

snr_db: [0, 5, 10, 15, 20, 25, 30, 35, 40]
schemes: [FD-IRS-RB, FD-IRS-Non-RB]
