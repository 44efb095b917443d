# @package _global_
experiment:
  name: bounds
  x: snr_db
  metrics: [bound, simulated, ideal_receiver, perfect_csi]

snr_db: [0, 5, 10, 15, 20, 25, 30, 35, 40]
schemes: [FD-IRS-RB, FD-IRS-Non-RB]
