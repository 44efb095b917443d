"""Problems and designs from arrays and from disk, with their checks."""
