# @package _global_
# The interference channel of Zhao, Li, Franceschetti and Clerckx: two pairs, anywhere in a disc
# about the IRS. As in their code, both transmitters reach a user with the gain of its own pair.
# Their points are the means of 100 drops that are stored with that code.
defaults:
  - override /scenario: cells

experiment:
  name: zhao_interference
  x: scenario.power_bs_dbm
  by: hardware.group_size
  reference:
    - label: Zhao et al., no IRS
      scheme: No-IRS
      x: [10, 20, 30, 40, 50]
      y: [1.23, 3.85, 8.40, 13.88, 19.67]
    - label: Zhao et al., diagonal
      scheme: IRS
      where: {group_size: 1}
      x: [10, 20, 30, 40, 50]
      y: [1.65, 4.98, 10.41, 16.65, 23.17]
    - label: Zhao et al., fully connected
      scheme: IRS
      where: {group_size: all}
      x: [10, 20, 30, 40, 50]
      y: [1.89, 5.76, 11.90, 18.58, 25.52]

irs_size: 128
schemes: [IRS, No-IRS]
hardware:
  group_size: [1, all]
  reciprocal: false
scenario:
  power_bs_dbm: [10, 20, 30, 40, 50]
  noise_dbm: -45
  dl_users: 2
  bs_tx_antennas: 2
  dl_antennas: 2
  streams_dl: 2
  serving: paired
  intercell_gain_db: 0
  irs_position: [0, 0, 0]
  bs_positions: [[0, 0, 0], [0, 0, 0]]
  bs_disc_radius: 20
  dl_centres: [[0, 0, 0]]
  disc_radius: 20
  direct_exponent: 3
  irs_exponent: 2.4
