# WMMSE, with one phase after another: docs/baselines.md.
_target_: wmmse
max_iterations: 1000
tolerance: 1.0e-5
