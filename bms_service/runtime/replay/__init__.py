"""Recording traffic, and running files through the pipeline."""
