# @package _global_
# The secrecy rate with 8 antennas and 10 elements. The points are from their figure.
defaults:
  - override /scenario: yu

experiment:
  name: yu_secrecy
  x: scenario.power_bs_dbm
  reference:
    - label: Yu et al.
      scheme: IRS
      x: [5, 7, 9, 11, 13, 15]
      y: [8.475, 9.138, 9.769, 10.454, 11.133, 11.744]

rho: 0
irs_size: 10
drops: 1000
schemes: [IRS, random-phases]
objective:
  kind: secrecy_rate
scenario:
  power_bs_dbm: [5, 7, 9, 11, 13, 15]
