"""The paper's algorithm: expected weighted MMSE."""
