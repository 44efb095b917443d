# @package _global_
# Full duplex with an eavesdropper of four antennas. The base station may jam while it receives.
# With fixed_power, a worse estimate of the eavesdropper's links does not make them stronger.
experiment:
  name: secrecy_with_jamming
  x: scenario.listener_nmse_db
  by: [scenario.extra_streams]
  metrics: [secrecy_rate, closed_form_secrecy_rate]

rho: 0.01
drops: 64
error_draws: 32
schemes: FD-IRS-RB
objective:
  kind: secrecy_rate
scenario:
  listeners: 1
  listener_antennas: 4
  listener_centre: [25, 0, 20]
  error_model: fixed_power
  extra_streams: [0, 6]
  listener_nmse_db: [-40, -30, -20, -10, 0, 10]
