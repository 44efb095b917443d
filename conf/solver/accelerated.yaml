# A short climb from several starts, then L-BFGS on the best. It converges where EWMMSE stops short.
_target_: irsfd_jax.Accelerated
max_iterations: 4000
warm_up: 10
tolerance: 2.0e-5
starts: 4
