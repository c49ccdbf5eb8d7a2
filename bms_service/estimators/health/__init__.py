"""State of health and remaining life, over cycles."""
