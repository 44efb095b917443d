# @package _global_
# The system of `jiang` at 20 dBm, with estimates from pilots. As there, the receivers know the true
# channel, and the pilots take no time.
defaults:
  - jiang

experiment:
  name: jiang_pilots
  x: scenario.pilot_frames
  metrics: [ideal_receiver]
  reference:
    - label: Jiang et al., LMMSE
      scheme: FD-IRS-Non-RB
      axis: pilot_frames
      x: [1, 5, 10, 30, 40]
      y: [2.844, 3.361, 3.698, 4.435, 4.596]

schemes: [FD-IRS-RB, FD-IRS-Non-RB]
scenario:
  power_bs_dbm: 20
  pilot_frames: [1, 5, 10, 20, 30, 40]
  pilot_phases: random
  pilot_power_dbm: 15
  pilot_noise_dbm: -100
