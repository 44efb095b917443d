# @package _global_
defaults:
  - override /scenario: blocked

experiment:
  name: wsr_vs_bits
  x: hardware.phase_bits
  by: hardware.aware

schemes: FD-IRS-RB
hardware:
  phase_bits: [1, 2, 3, 4, null]
  aware: [true, false]
