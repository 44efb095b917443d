# Zero forcing with water-filling: docs/baselines.md.
_target_: zero_forcing
max_iterations: 5000
tolerance: 1.0e-5
