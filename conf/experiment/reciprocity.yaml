# @package _global_
# What a surface gains in the paper's full-duplex system if its blocks need not be symmetric.
experiment:
  name: reciprocity
  x: rho
  by: [hardware.group_size, hardware.reciprocal]

rho: [0.001, 0.01, 0.1, 0.4, 1, 4, 10]
schemes: FD-IRS-RB
hardware:
  group_size: [4, all]
  reciprocal: [true, false]
