"""What readings show of their sign, unit and chemistry, for `replay`, `check` and `init` alike."""

JUDGED_SAMPLES = 250_000
"""Every command judges by the same first samples, so that they all agree."""
