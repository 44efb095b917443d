# @package _global_
# Integrated sensing and communication, on a flat x-y map: two users, and two targets that only the
# IRS can see. The channels are known exactly.
defaults:
  - paper@scenario

rho: 0
scenario:
  origin: isac
  power_bs_dbm: 30
  bandwidth_mhz: 10
  noise_figure_db: 10
  ul_users: 0
  dl_users: 2
  bs_tx_antennas: 8
  dl_antennas: 1
  streams_dl: 1
  disc_plane: xy
  line_of_sight: plane_wave
  bs_axis: [0, 1, 0]
  irs_row_axis: [0, 0, 1]
  irs_column_axis: [1, 0, 0] # it faces the x axis
  irs_position: [30, 20, 0]
  dl_centre: [70, -10, 0]
  ul_centre: [70, -10, 0] # where the reference gain is taken
  disc_radius: 8
  listeners: 2
  listener_positions: [[30, 5, 0], [18, 6, 0]]
  listener_direct_loss_db: inf
  extra_streams: 2
  rician: {all: default 0, bs_to_irs: default 10, bs_to_dl: default 2, irs_to_listener: default inf}
