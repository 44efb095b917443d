# Any number may be a list: each value is a point. docs/settings.md describes every key.
defaults:
  - declared/run@_here_ # the keys and their defaults, from irsfd_jax/config/keys.py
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
