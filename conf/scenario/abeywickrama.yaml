# Abeywickrama, Zhang and Yuen (arXiv:1907.06002): one user beside an IRS, 500 m from the BS.
defaults:
  - paper

power_bs_dbm: 36
noise_dbm: -94
ul_users: 0
bs_tx_antennas: 2
dl_antennas: 1
streams_dl: 1
irs_position: [500, 0, 0]
dl_positions: [[498, 2, 0]]
gain_at_1m_db: -40
exponent: {bs_to_dl: 3.8, bs_to_irs: 2.2, irs_to_dl: 2.8}
reference_gain_db: -142.5
rician: {bs_to_dl: default 0}
