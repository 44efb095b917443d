# The paper's algorithm.
_target_: irsfd_jax.EWMMSE
max_iterations: 100
mm_steps: 10
tolerance: 1.0e-5
