"""Configuration and the drivers around the pipeline."""
