# The rate of a downlink against the place of the IRS.
rho: 0
irs_size: 8x8
scenario:
  power_bs_dbm: 30
  noise_dbm: -80
  ul_users: 0
  bs_tx_antennas: 4
  dl_antennas: 1
  streams_dl: 1
  dl_positions: [[100, 0, 0]]
  irs_position.x: [5, 25, 50, 75, 95]
  irs_row_axis: [1, 0, 0]
  line_of_sight: plane_wave
  exponent: {bs_to_dl: 4, bs_to_irs: 2, irs_to_dl: 2.2}
  rician: {bs_to_dl: 0, bs_to_irs: inf, irs_to_dl: 10}
