# A short climb from several starts, then L-BFGS on the best. It converges where EWMMSE stops short.
_target_: irsfd_jax.Accelerated
max_iterations: 400
warm_up: 10
tolerance: 3.0e-6
starts: 4
