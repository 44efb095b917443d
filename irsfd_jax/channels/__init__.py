"""Where problems come from: a scenario's random drops, arrays and files."""
