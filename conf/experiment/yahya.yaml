# @package _global_
# Yahya, Li, Nerini, Clerckx and Debbah (arXiv:2408.09887): two users, and no direct link.
# The points are the means of 100 drops that are stored with their code.
defaults:
  - override /scenario: yahya

experiment:
  name: yahya
  x: irs_size
  by: [hardware.group_size, hardware.reciprocal]
  reference:
    - label: Yahya et al., diagonal
      axis: irs_size
      scheme: IRS
      where: {group_size: 1, reciprocal: false}
      x: [8, 16, 24, 32, 40, 48, 56, 64]
      y: [0.612, 1.446, 2.228, 2.878, 3.568, 4.289, 4.958, 5.508]
    - label: Yahya et al., groups of 2
      axis: irs_size
      scheme: IRS
      where: {group_size: 2, reciprocal: false}
      x: [8, 16, 24, 32, 40, 48, 56, 64]
      y: [0.686, 1.652, 2.577, 3.492, 4.373, 5.178, 5.943, 6.627]
    - label: Yahya et al., fully connected
      axis: irs_size
      scheme: IRS
      where: {group_size: all, reciprocal: false}
      x: [8, 16, 24, 32, 40, 48, 56, 64]
      y: [0.783, 1.900, 3.175, 4.406, 5.489, 6.441, 7.266, 7.999]
    - label: Yahya et al., reciprocal
      axis: irs_size
      scheme: IRS
      where: {group_size: all, reciprocal: true}
      x: [8, 16, 24, 32, 40, 48, 56, 64]
      y: [0.359, 1.590, 2.993, 4.288, 5.403, 6.381, 7.223, 7.958]

rho: 0
irs_size: [8, 16, 24, 32, 40, 48, 56, 64]
schemes: IRS
hardware:
  group_size: [1, 2, all]
  reciprocal: [false, true]
