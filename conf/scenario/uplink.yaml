# @package _global_
# Single-antenna users on a flat x-y map send to a base station. The channels are known exactly.
defaults:
  - paper@scenario

rho: 0
scenario:
  origin: uplink
  power_ul_dbm: 20
  bandwidth_mhz: 10
  noise_figure_db: 10
  ul_users: 4
  dl_users: 0
  bs_rx_antennas: 8
  ul_antennas: 1
  streams_ul: 1
  irs_position: [100, 10, 0]
  ul_centre: [100, 0, 0]
  disc_radius: 5
  disc_plane: xy
  rician: {all: default 0}
