"""Text files as people save them: their encodings, YAML, and tables of numbers."""
