"""The cells' state: in memory, and as it is stored."""
