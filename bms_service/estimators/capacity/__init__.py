"""Maximum capacity, over minutes."""
