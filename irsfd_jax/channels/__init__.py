"""Where problems come from: a scenario's random drops, or arrays."""
