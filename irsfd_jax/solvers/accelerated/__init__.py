"""L-BFGS in coordinates that have no constraints, within a search among local optima."""
