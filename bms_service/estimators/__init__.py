"""The estimators, one algorithm a file."""
