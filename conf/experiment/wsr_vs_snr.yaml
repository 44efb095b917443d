# @package _global_
# The paper's Fig. 2.
defaults:
  - override /solver: ewmmse

experiment:
  name: wsr_vs_snr
  x: snr_db
  analytical: [FD-IRS-RB]

snr_db: [0, 5, 10, 15, 20, 25, 30, 35, 40]
