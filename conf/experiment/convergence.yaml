# @package _global_
# On this axis, one limit stands for 1, 2, 5, 10, 20, ... up to it.
defaults:
  - override /solver: ewmmse

experiment:
  name: convergence
  x: solver.max_iterations
  metrics: [bound]

schemes: FD-IRS-RB
compare_with: [accelerated]
solver:
  max_iterations: 1000
