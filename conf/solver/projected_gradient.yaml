# The projected gradient method: docs/baselines.md.
_target_: projected_gradient
max_iterations: 5000
tolerance: 1.0e-5
