"""Statistics, tables and figures, from stored drops alone."""
