# @package _global_
# The scenario of Wu and Zhang, "Intelligent Reflecting Surface Enhanced Wireless Network via Joint
# Active and Passive Beamforming" (IEEE TWC, 2019). The user walks from the BS towards the IRS.
experiment:
  name: wu_zhang
  x: scenario.dl_centre.x
  labels: {x: Distance from the BS (m)}

rho: 0
irs_size: 20
objective:
  kind: least_power
  min_sinr_dl_db: 10
scenario:
  power_bs_dbm: 60 # far from binding
  noise_dbm: -80
  ul_users: 0
  bs_tx_antennas: 4
  dl_antennas: 1
  streams_dl: 1
  irs_position: [51, 0, 0]
  dl_centre: [[20, 25, 30, 35, 40, 45, 50], 2, 0]
  disc_radius: 0
  exponent: {bs_to_dl: 3.5, bs_to_irs: 2, irs_to_dl: 2.8}
  rician: {bs_to_dl: 0, bs_to_irs: .inf}
