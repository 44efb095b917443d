bs_to_dl:
  file: bs_to_users.npy
  axes: [user, rx, transmitter, tx, drop, subcarrier]
  select: {transmitter: 1}
bs_to_irs:
  file: bs_to_irs.npy
  axes: [receiver, element, transmitter, tx, drop, subcarrier]
  select: {receiver: 1, transmitter: 1}
irs_to_dl:
  file: irs_to_users.npy
  axes: [user, rx, transmitter, element, drop, subcarrier]
  select: {transmitter: 1}
power_bs: 30 dBm
noise_dl: -90 dBm
streams_dl: 1
