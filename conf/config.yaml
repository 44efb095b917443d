# Any number below, or in the scenario or the solver, may be a list: each value is a point.
# docs/settings.md describes every key.
defaults:
  - _self_
  - scenario: paper
  - channels: random
  - solver: default
  - experiment: wsr_vs_snr
  - override hydra/help: irsfd
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

experiment:
  name: custom
  x: snr_db # the setting on the horizontal axis
  by: null # a setting whose values share a figure, and are compared drop by drop
  metrics: [simulated] # the ones to draw; also uplink, downlink, dl_user_1, ...
  analytical: [] # schemes whose closed-form bound is drawn too
  outage_rates: [5, 10, 20, 30] # bit/s/Hz; outage.csv gives the share of drops below each
  reference: [] # points to draw over the curves: [{label: ..., x: [...], y: [...]}]
  labels: null # your own text for x, y, title, or any words of the legend: {x: Distance, IRS: Ours}

snr_db: 30
rho: 0.4
irs_size: 10x10
schemes: auto # all eight; with one direction: IRS, random phases and no IRS
compare_with: [] # other solvers to run on the same drops

hardware:
  phase_bits: null # null is continuous
  min_amplitude: 1
  amplitude_shift_deg: 77.4
  amplitude_steepness: 1.6
  phase_noise_deg: 0
  tx_distortion_db: null
  rx_distortion_db: null
  cancel_si: false
  power_irs: null # with noise_irs, an active surface
  noise_irs: null
  power_irs_dbm: null
  noise_irs_dbm: null
  surface_states: null # your own: a list of complex values, or a file
  surface_response: null # your own: module.function, or a file
  control_range: null
  irs_power_share: null # in place of power_irs: taken from the transmitters
  aware: true # false designs as if the hardware were ideal

drops: 400
half_width: null # in bit/s/Hz: stop once every 95 % interval is this narrow, or at `drops`
error_draws: 8
seed: 0
chunk_size: null # null suits the device
precision: single
output: outputs/${experiment.name}
compilation_cache: auto # a folder; auto is ~/.cache/irsfd-jax, and null keeps none

hydra:
  output_subdir: null
  run:
    dir: . # irsfd makes the output folder itself, once the settings are known to be good
  sweep:
    dir: ${output}
    subdir: . # the jobs share one store
  callbacks:
    irsfd:
      _target_: irsfd_jax.cli.multirun.SweepPlanner
  job:
    name: irsfd
    chdir: false
