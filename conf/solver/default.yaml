# For a command that names no solver. It gives way to ewmmse where the command sets
# solver.mm_steps, or compares with the accelerated solver.
defaults:
  - accelerated
