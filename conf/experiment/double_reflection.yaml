# @package _global_
# One IRS beside the user, or half of its elements at each end. All links are lines of sight.
defaults:
  - override /scenario: downlink

experiment:
  name: double_reflection
  x: irs_size
  by: scenario.irs_positions
  labels:
    - [IRS, ""]
    - ["position of the IRSs = [100,1,0] m", one IRS]
    - ["position of the IRSs = [[0,1,0],[100,1,0]] m", "two IRSs, double reflection"]

schemes: IRS
irs_size: [16, 32, 64, 128, 256, 512, 1024, 2048]
scenario:
  power_bs_dbm: 0
  bs_tx_antennas: 1
  dl_users: 1
  dl_positions: [[100, 0, 0]]
  direct_loss_db: inf
  irs_exponent: 2
  rician: {all: inf}
  line_of_sight: plane_wave
  irs_positions: [[[100, 1]], [[0, 1], [100, 1]]]
  split_irs_size: true
  double_reflection: true
