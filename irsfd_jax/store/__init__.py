"""What a run asks for and what it finds, on disk."""
