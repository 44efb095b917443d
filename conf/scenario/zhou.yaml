# Zhou, Pan, Ren, Wang and Nallanathan (IEEE Transactions on Signal Processing, 2020): two users of
# one antenna, and Rayleigh fading. The experiments give it its errors.
defaults:
  - paper

power_bs_dbm: 60 # far from binding
noise_dbm: -80
ul_users: 0
dl_users: 2
bs_tx_antennas: 6
dl_antennas: 1
streams_dl: 1
irs_position: [50, 10, 0]
dl_positions: [[70, 0, 0], [65, -5, 0]]
exponent: {bs_to_dl: 4, bs_to_irs: 2.2, irs_to_dl: 2}
rician: {all: default 0}
