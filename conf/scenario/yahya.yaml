# Yahya, Li, Nerini, Clerckx and Debbah (arXiv:2408.09887): two users 2.5 m from an IRS, which is
# 50 m from the BS. There is no direct link.
defaults:
  - paper

power_bs_dbm: 5
noise_dbm: -80
ul_users: 0
dl_users: 2
bs_tx_antennas: 2
dl_antennas: 1
streams_dl: 1
irs_position: [50, 0, 0]
dl_positions: [[48.5, 2, 0], [48.5, -2, 0]]
direct_loss_db: .inf
