file: simris.mat
bs_to_irs: {variable: H, axes: [element, tx, drop]}
irs_to_dl: {variable: G, axes: [rx, element, drop]}
bs_to_dl: {variable: D, axes: [rx, tx, drop]}
power_bs: 30 dBm
noise_dl: -100 dBm
streams_dl: 1
