"""The target platforms, really run: `make platforms`. Too slow for the suite."""
