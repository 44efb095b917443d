bs_to_dl:
  file: bs_to_users.npy
  axes: [drop, rx, tx, subcarrier]
  gain: 512 # ofdm.subcarriers
bs_to_irs:
  file: bs_to_irs.npy
  axes: [receiver, element, tx, subcarrier]
  select: {receiver: 1}
  gain: 512
irs_to_dl:
  file: irs_to_users.npy
  axes: [drop, rx, element, subcarrier]
  gain: 512
power_bs: 30 dBm
noise_dl: -90 dBm
streams_dl: 1
