# @package _global_
# Phases that follow each fading need many frames. Statistical ones need one.
defaults:
  - training_length

experiment:
  name: statistical_phases
  x: scenario.coherence_symbols

schemes: [FD-IRS-RB, FD-Statistical-IRS-RB]
scenario:
  pilot_frames: 101
  pilot_phases: dft
  pilot_power_dbm: 30
  coherence_symbols: [400, 600, 1000, 2000, 5000, 10000, 30000]
