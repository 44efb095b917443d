# Regularised zero forcing at equal powers: docs/baselines.md.
_target_: regularised_zero_forcing
max_iterations: 5000
tolerance: 1.0e-5
