"""Capacity, SoH, fade and remaining life. Read `account.py` first, and docs/health.md.

| Files | Job |
|---|---|
| account | The one posterior |
| readings, discharge | Follow each discharge, and take its readings |
| reference, indicator_map, half_cycle, rtls | The indirect readings |
| figures | What is published |
| forecast, upf, draws | Cycles left |
"""
