# An obstacle between the base station and its users, where an IRS matters most.
defaults:
  - paper

direct_loss_db: 30
