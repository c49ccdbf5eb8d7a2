"""Talking to a broker, and the embedded one."""
