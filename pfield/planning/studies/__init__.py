"""Judge estimators on many simulated networks."""
