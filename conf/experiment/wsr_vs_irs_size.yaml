# @package _global_
experiment:
  name: wsr_vs_irs_size
  x: irs_size
  analytical: [FD-IRS-RB]

irs_size: [16, 64, 100, 256, 1024]
