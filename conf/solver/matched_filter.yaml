# The matched filter at equal powers: docs/baselines.md.
_target_: matched_filter
max_iterations: 5000
tolerance: 1.0e-5
