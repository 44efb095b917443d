# The system of arXiv:2308.08016: the defaults of irsfd_jax/scenario/settings.py.
defaults:
  - /declared/scenario@_here_
