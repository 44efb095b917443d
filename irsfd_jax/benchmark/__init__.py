"""Throughput, measured against other implementations in the same run."""
