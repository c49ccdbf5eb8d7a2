"""Guards, the three timescales, packs and alarms. No I/O and no clock."""
