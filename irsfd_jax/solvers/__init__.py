"""Algorithms that turn one drop's problem into a design."""
