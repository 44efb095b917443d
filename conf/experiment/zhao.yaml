# @package _global_
# Zhao, Li, Franceschetti and Clerckx, "MIMO Channel Shaping and Rate Maximization Using Beyond
# Diagonal RIS". The points are the means of 100 drops that are stored with their code.
experiment:
  name: zhao
  x: scenario.power_bs_dbm
  reference:
    - label: Zhao et al., diagonal IRS
      scheme: IRS
      axis: power_bs_dbm
      x: [10, 15, 20, 25, 30, 35, 40, 45, 50]
      y: [1.785, 3.562, 6.411, 10.606, 15.869, 22.373, 29.159, 35.861, 42.546]
    - label: Zhao et al., no IRS
      scheme: no-IRS
      axis: power_bs_dbm
      x: [10, 15, 20, 25, 30, 35, 40, 45, 50]
      y: [0.966, 2.131, 4.181, 7.288, 11.441, 16.457, 22.196, 28.424, 34.893]

rho: 0
irs_size: 128
scenario:
  power_bs_dbm: [10, 15, 20, 25, 30, 35, 40, 45, 50]
  noise_dbm: -45
  ul_users: 0
  bs_tx_antennas: 4
  dl_antennas: 4
  streams_dl: 4
  gain_db: {bs_to_dl: -65, bs_to_irs: -54, irs_to_dl: -46}
  exponent: {bs_to_dl: 0, bs_to_irs: 0, irs_to_dl: 0}
  reference_gain_db: -65
  rician: {bs_to_dl: 0}
