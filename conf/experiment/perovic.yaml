# @package _global_
# Perović, Tran, Di Renzo and Flanagan, "Achievable Rate Optimization for MIMO Systems with
# Reconfigurable Intelligent Surfaces". The point is what their code gives on 32 drops.
experiment:
  name: perovic
  x: scenario.power_bs_dbm
  reference:
    - {label: "Code of Perović et al.", scheme: IRS, axis: power_bs_dbm, x: [30], y: [9.04]}

rho: 0
irs_size: 15x15
scenario:
  power_bs_dbm: [20, 25, 30, 35, 40]
  noise_dbm: -90
  ul_users: 0
  bs_tx_antennas: 8
  dl_antennas: 4
  streams_dl: 4
  bs_position: [0, 20, 0]
  irs_position: [40, 0, 0]
  dl_positions: [[500, 100, 0]]
  bs_axis: [0, 1, 0]
  user_axis: [0, 1, 0]
  irs_row_axis: [1, 0, 0]
  # The hops lose 157.06 dB together at these places. Only their product matters.
  gain_db: {bs_to_dl: -38.46, bs_to_irs: -78.53, irs_to_dl: -78.53}
  exponent: {bs_to_dl: 3, bs_to_irs: 0, irs_to_dl: 0}
  reference_gain_db: -119.6
  rician: {bs_to_dl: 1, bs_to_irs: 1, irs_to_dl: 1}
  line_of_sight: spherical
  carrier_ghz: 2
