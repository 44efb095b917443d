"""The IRS as an operator. A `Surface` is composed of its wiring, its elements and its gain."""
