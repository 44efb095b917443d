# @package _global_
# The lesser rate of two users of a BS with two antennas, in Rayleigh fading and with no IRS. The
# points are means over the 100 drops that Luo and Mao store with their code.
experiment:
  name: luo_mao
  x: snr_db
  by: scenario.access_dl
  reference:
    - label: Luo and Mao, linear
      where: {access_dl: linear}
      x: [5, 10, 15, 20, 25, 30]
      y: [1.2422, 2.1383, 3.3231, 4.7291, 6.2691, 7.8787]
    - label: Luo and Mao, NOMA
      where: {access_dl: noma}
      x: [5, 10, 15, 20, 25, 30]
      y: [1.3615, 2.2042, 3.0752, 3.9259, 4.7652, 5.6025]
    - label: Luo and Mao, rate splitting
      where: {access_dl: rsma}
      x: [5, 10, 15, 20, 25, 30]
      y: [1.4445, 2.4911, 3.7820, 5.2459, 6.8122, 8.4328]

snr_db: [5, 10, 15, 20, 25, 30]
rho: 0
irs_size: 0
schemes: no-IRS
objective:
  kind: max_min
scenario:
  ul_users: 0
  dl_users: 2
  bs_tx_antennas: 2
  dl_antennas: 1
  streams_dl: 1
  direct_exponent: 0 # every link then has the reference gain
  rician: {all: 0}
  access_dl: [linear, noma, rsma]
