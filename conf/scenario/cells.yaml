# @package _global_
# Two cells on a flat x-y map, with their users and the IRS at the edge between them.
# The channels are known exactly.
defaults:
  - paper@scenario

rho: 0
scenario:
  origin: cells
  power_bs_dbm: 30
  bandwidth_mhz: 10
  noise_figure_db: 10
  ul_users: 0
  dl_users: 4
  bs_tx_antennas: 4
  dl_antennas: 1
  streams_dl: 1
  bs_positions: [[0, 0, 0], [200, 0, 0]]
  serving: strongest
  irs_position: [100, 10, 0]
  irs_row_axis: [1, 0, 0] # it faces both stations
  dl_centres: [[90, 0, 0], [110, 0, 0]]
  ul_centres: [[90, 0, 0], [110, 0, 0]]
  ul_centre: [100, 0, 0] # where the reference gain is taken
  disc_radius: 8
  disc_plane: xy
  rician: {all: default 0}
