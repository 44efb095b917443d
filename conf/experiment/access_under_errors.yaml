# @package _global_
# Four users of one antenna share a BS of three. The errors do not fall as the SNR grows.
experiment:
  name: access_under_errors
  x: snr_db
  by: scenario.access_dl

snr_db: [0, 5, 10, 15, 20, 25, 30, 35, 40]
irs_size: 64
schemes: [IRS, no-IRS]
objective:
  kind: max_min
scenario:
  ul_users: 0
  dl_users: 4
  bs_tx_antennas: 3
  dl_antennas: 1
  streams_dl: 1
  direct_loss_db: 10
  nmse_db: {all: -20}
  access_dl: [linear, noma, rsma, orthogonal]
