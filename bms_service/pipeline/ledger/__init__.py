"""What each pack has been through: its full charges, its nights, its tests and its extremes."""
