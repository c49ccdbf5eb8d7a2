"""What readings show of their sign, unit and chemistry, for `replay`, `check` and `init` alike."""
