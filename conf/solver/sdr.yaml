# Semidefinite relaxation for one user: docs/baselines.md.
_target_: sdr
candidates: 1000
