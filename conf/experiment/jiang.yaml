# @package _global_
# Jiang, Cheng and Yu, "Learning to Reflect and to Beamform for Intelligent Reflecting Surface with
# Implicit Channel Estimation". The points are the means of 1,000 drops that are stored with their code.
experiment:
  name: jiang
  x: scenario.power_bs_dbm
  reference:
    - label: Jiang et al., perfect CSI
      scheme: IRS
      axis: power_bs_dbm
      x: [15, 17, 19, 21, 23, 25]
      y: [3.347, 4.092, 4.941, 5.982, 7.163, 8.529]

rho: 0
irs_size: 10x10
scenario:
  power_bs_dbm: [15, 17, 19, 21, 23, 25]
  noise_dbm: -85
  ul_users: 0
  dl_users: 3
  bs_tx_antennas: 8
  dl_antennas: 1
  streams_dl: 1
  bs_position: [100, -100, 0]
  irs_position: [0, 0, 0]
  dl_centre: [20, 0, -20]
  dl_box: [30, 70, 0]
  gain_db: {bs_to_dl: -32.6, bs_to_irs: -30, irs_to_dl: -30}
  exponent: {bs_to_dl: 3.67, bs_to_irs: 2.2, irs_to_dl: 2.2}
  rician: {bs_to_dl: 0, bs_to_irs: 10, irs_to_dl: 10}
  line_of_sight: plane_wave
