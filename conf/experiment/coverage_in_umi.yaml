# @package _global_
# A user walks down a street at 28 GHz. At its end, an IRS on a wall has a line of sight to the BS.
defaults:
  - override /scenario: downlink

experiment:
  name: coverage_in_umi
  x: scenario.dl_centre.x
  metrics: coverage
  labels: {x: Distance from the BS (m)}

schemes: [IRS, no-IRS]
outage_threshold: 2
irs_size: 48x48
scenario:
  carrier_ghz: 28
  bandwidth_mhz: 100
  path_loss: {all: umi, bs_to_irs: umi_los}
  paths: 4
  line_of_sight: plane_wave
  bs_position: [0, 0, 10]
  bs_tx_antennas: 16
  bs_rows: 4
  bs_axis: [0, 1, 0]
  irs_position: [200, 5, 5]
  irs_pattern: cosine
  dl_users: 1
  dl_centre: [[20, 40, 60, 80, 100, 120, 140, 160, 175, 190], 0, 1.5]
  disc_radius: 0
