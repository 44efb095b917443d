"""The signal model: pure functions of one drop."""
