# Yu, Xu and Schober (arXiv:1904.09573): a user and an eavesdropper of one antenna, no direct links,
# and Rayleigh fading. The gains of the two paths over the IRS are fitted to their figure.
defaults:
  - paper

power_bs_dbm: 5
noise_dbm: -80
ul_users: 0
bs_tx_antennas: 8
dl_antennas: 1
streams_dl: 1
listeners: 1
direct_loss_db: inf
listener_direct_loss_db: inf
gain_db: {bs_to_irs: -40, irs_to_dl: -41.76, irs_to_listener: -39.08}
exponent: {bs_to_irs: 0, irs_to_dl: 0, irs_to_listener: 0}
rician: {all: default 0}
