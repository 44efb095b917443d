# @package _global_
# Wireless information and power transfer, on a flat x-y map: two users far from the base station,
# and two harvesters near it and the IRS. The channels are known exactly.
defaults:
  - paper@scenario

rho: 0
scenario:
  origin: swipt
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
  irs_position: [5, 2, 0]
  dl_centre: [100, -20, 0]
  ul_centre: [100, -20, 0] # where the reference gain is taken
  disc_radius: 1
  listeners: 2
  listener_centre: [5, 0, 0]
  rician: {all: default 0, bs_to_irs: default 2, irs_to_listener: default 2, bs_to_listener: default 2}
