"""Samples, and the messages that the running service decodes into them."""
