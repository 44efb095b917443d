# @package _global_
# Abeywickrama, Zhang and Yuen, "Intelligent Reflecting Surface: Practical Phase Shift Model and
# Beamforming Optimization" (arXiv:1907.06002). The points are read from their figures.
defaults:
  - override /scenario: abeywickrama

experiment:
  name: abeywickrama_elements
  x: irs_size
  by: hardware.aware
  reference:
    - label: Abeywickrama et al., aware
      axis: irs_size
      scheme: IRS
      where: {aware: true}
      x: [10, 20, 30, 40, 50]
      y: [0.643, 1.226, 1.782, 2.273, 2.726]

rho: 0
irs_size: [10, 20, 30, 40, 50]
schemes: IRS
hardware:
  min_amplitude: 0.2
  aware: [true, false]
