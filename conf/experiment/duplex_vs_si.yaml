# @package _global_
# The base station knows its own SI channel well, so distortion is what limits the cancellation.
experiment:
  name: duplex_vs_si
  x: scenario.si_db
  by: hardware.cancel_si

schemes: [FD-IRS-RB, HD-IRS-RB]
scenario:
  si_db: [0, 20, 30, 40, 50, 60, 70, 80]
  nmse_db: {bs_to_bs: -60}
hardware:
  cancel_si: [true, false]
  tx_distortion_db: -40
  rx_distortion_db: -40
