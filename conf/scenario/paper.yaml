# The system of arXiv:2308.08016. docs/model.md says which values the paper leaves open.
bs_tx_antennas: 15
bs_rx_antennas: 8
ul_antennas: 5
dl_antennas: 5
ul_users: 1
dl_users: 1
users: null
streams_ul: 2
streams_dl: 2
weight_ul: 1
weight_dl: 1
ul_share: null

bs_position: [0, 0, 0]
irs_position: [20, 10, 0]
ul_centre: [20, 0, 30]
dl_centre: [30, 0, 20]
disc_radius: 8

gain_at_1m_db: -30
direct_exponent: 3.75
irs_exponent: 2.2
min_distance: 1
reference_gain_db: null
direct_loss_db: 0
si_db: 0
rician:
  ul_to_bs: 1
  bs_to_dl: 1
  bs_to_bs: 1
  ul_to_dl: 1
  bs_to_irs: 0
  irs_to_bs: 0
  irs_to_dl: 0
  ul_to_irs: 0
los_spread_deg: 360
si_model: far_field
si_gap: 2
si_angle_deg: 30
irs_spacing: null

alpha: 0.6
error_model: added
error_scale: relative
error_correlation: 0
