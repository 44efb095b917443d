# @package _global_
# Drops from your own files: docs/files.md.
channels:
  path: null # a .npz, .npy, .mat or HDF5 file, or a mapping that names its files
  mapping: null # a YAML file that describes a layout other than ours
  reference_gain_db: null # the gain to which snr_db refers; null is the users' mean gain
  alpha: 0.6 # with rho, the error variance is rho / SNR^alpha of each link's mean gain

# null keeps what the file has.
snr_db: null
rho: null
irs_size: null
drops: null

# `file` keeps the file's hardware, and null is ideal.
hardware:
  phase_bits: file
  min_amplitude: file
  amplitude_shift_deg: file
  amplitude_steepness: file
  phase_noise_deg: file
  tx_distortion_db: file
  rx_distortion_db: file
  cancel_si: file
  power_irs: file
  noise_irs: file
  power_irs_dbm: file
  noise_irs_dbm: file
  surface_states: file
  surface_response: file
