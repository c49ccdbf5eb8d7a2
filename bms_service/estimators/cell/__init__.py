"""The slow estimator of depth, sensor offset, capacity, resistance and the OCV curve."""
