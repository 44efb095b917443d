# @package _global_
# The settings as they stand, with no sweep of its own. The default with channels=file.
experiment:
  name: one_point
