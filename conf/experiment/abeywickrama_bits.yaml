# @package _global_
# The system of abeywickrama_elements, with the user 3 m further from the IRS.
defaults:
  - override /scenario: abeywickrama

experiment:
  name: abeywickrama_bits
  x: hardware.phase_bits
  by: hardware.aware
  reference:
    - label: Abeywickrama et al., aware
      axis: phase_bits
      scheme: IRS
      where: {aware: true}
      x: [1, 2, 3, continuous]
      y: [0.655, 0.824, 0.922, 0.956]
    - label: Abeywickrama et al., unaware
      axis: phase_bits
      scheme: IRS
      where: {aware: false}
      x: [continuous]
      y: [0.802]

rho: 0
irs_size: 40
schemes: IRS
scenario:
  dl_positions: [[495, 2, 0]]
hardware:
  min_amplitude: 0.2
  phase_bits: [1, 2, 3, null]
  aware: [true, false]
