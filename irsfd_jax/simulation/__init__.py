"""Monte Carlo runs: schemes, sweep points, chunks of drops and their statistics."""
