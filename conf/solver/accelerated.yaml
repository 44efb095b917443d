# EWMMSE from three starts, then L-BFGS on the best. It converges where EWMMSE stops short.
_target_: irsfd_jax.Accelerated
max_iterations: 100
warm_up: 10
tolerance: 1.0e-6
