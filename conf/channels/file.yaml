# @package _global_
# Drops from your own files. The SNR, errors, IRS size, drops, access and hardware stay the file's unless set.
defaults:
  - /declared/file@_here_
