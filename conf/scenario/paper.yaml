# The system of arXiv:2308.08016. docs/model.md says which values the paper leaves open.
power_bs_dbm: null # these three replace snr_db
power_ul_dbm: null
noise_dbm: null
bandwidth_mhz: null # these two give the noise where noise_dbm does not
noise_figure_db: 0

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
disc_plane: null # xz, or xy for a flat map
ul_box: null
dl_box: null
ul_positions: null
dl_positions: null

gain_at_1m_db: -30
direct_exponent: 3.75
irs_exponent: 2.2
min_distance: 1
reference_gain_db: null
direct_loss_db: 0
si_db: 0
gain_db:
  ul_to_bs: null
  bs_to_dl: null
  bs_to_bs: null
  ul_to_dl: null
  bs_to_irs: null
  irs_to_bs: null
  irs_to_dl: null
  ul_to_irs: null
exponent:
  ul_to_bs: null
  bs_to_dl: null
  bs_to_bs: null
  ul_to_dl: null
  bs_to_irs: null
  irs_to_bs: null
  irs_to_dl: null
  ul_to_irs: null

rician: # null is 1 on the direct links, and 0 on those of the IRS
  all: null
  ul_to_bs: null
  bs_to_dl: null
  bs_to_bs: null
  ul_to_dl: null
  bs_to_irs: null
  irs_to_bs: null
  irs_to_dl: null
  ul_to_irs: null
line_of_sight: random
carrier_ghz: null
bs_axis: [1, 0, 0]
user_axis: [1, 0, 0]
irs_row_axis: [0, 1, 0]
irs_column_axis: [0, 0, 1]
los_spread_deg: 360
si_model: far_field
si_gap: 2
si_angle_deg: 30
irs_spacing: null
antenna_spacing: 0.5

alpha: 0.6
nmse_db:
  all: null
  ul_to_bs: null
  bs_to_dl: null
  bs_to_bs: null
  ul_to_dl: null
  bs_to_irs: null
  irs_to_bs: null
  irs_to_dl: null
  ul_to_irs: null
error_model: added
error_scale: relative
error_correlation: 0

origin: paper
