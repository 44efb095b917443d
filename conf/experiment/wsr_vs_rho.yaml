# @package _global_
# The paper's Fig. 1.
defaults:
  - override /solver: ewmmse

experiment:
  name: wsr_vs_rho
  x: rho
  analytical: [FD-IRS-RB]

rho: [0.001, 0.01, 0.1, 0.4, 1, 4, 10]
