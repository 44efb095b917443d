# @package _global_
# A base station sends to single-antenna users on a flat x-y map. The channels are known exactly.
defaults:
  - paper@scenario

rho: 0
scenario:
  origin: downlink
  power_bs_dbm: 30
  bandwidth_mhz: 10
  noise_figure_db: 10
  ul_users: 0
  dl_users: 4
  bs_tx_antennas: 8
  dl_antennas: 1
  streams_dl: 1
  irs_position: [100, 10, 0]
  dl_centre: [100, 0, 0]
  ul_centre: [100, 0, 0] # where the reference gain is taken
  disc_radius: 5
  disc_plane: xy
  rician: {all: default 0}
