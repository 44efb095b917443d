# @package _global_
# Ever smaller elements fill one square, in isotropic scattering. Only the IRS reaches the user.
defaults:
  - override /scenario: downlink

experiment:
  name: gain_vs_spacing
  x: scenario.irs_spacing
  by: scenario.irs_pattern

schemes: [IRS, random-phases]
scenario:
  power_bs_dbm: 40
  bs_tx_antennas: 1
  dl_users: 1
  irs_position: [50, 0, 0]
  dl_positions: [[40, 5, 0]]
  direct_loss_db: inf
  irs_side: 4
  irs_spacing: [0.125, 0.1667, 0.25, 0.3333, 0.5]
  irs_scattering: isotropic
  irs_pattern: [null, cosine]
