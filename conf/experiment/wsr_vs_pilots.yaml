# @package _global_
# The paper's system with the errors of an LMMSE estimator, in place of ρ / SNR^α.
experiment:
  name: wsr_vs_pilots
  x: scenario.pilot_frames
  analytical: [FD-IRS-RB]

schemes: [FD-IRS-RB, FD-IRS-Non-RB]
scenario:
  pilot_frames: [1, 10, 30, 60, 90, 101, 200]
  pilot_phases: random
