# @package _global_
defaults:
  - override /scenario: blocked

experiment:
  name: wsr_vs_phase_noise
  x: hardware.phase_noise_deg
  by: hardware.aware

schemes: FD-IRS-RB
hardware:
  phase_noise_deg: [0, 5, 10, 20, 30, 45, 60]
  aware: [true, false]
