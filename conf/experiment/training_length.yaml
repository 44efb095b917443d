# @package _global_
# More frames give better estimates, and leave less time for data.
defaults:
  - jiang_pilots

experiment:
  name: training_length
  metrics: [simulated]
  reference: []

scenario:
  pilot_frames: [1, 5, 10, 20, 40, 70, 101, 150, 250]
  coherence_symbols: 1000
