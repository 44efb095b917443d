# L-BFGS, within a search among local optima. It converges where EWMMSE stops short.
_target_: irsfd_jax.Accelerated
max_iterations: 10000
warm_up: 10
tolerance: 2.0e-5
starts: 4
