"""The checks between a raw sample and the filters."""
