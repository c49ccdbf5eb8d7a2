"""What is used only before the service runs: reading logs, and finding and judging batteries."""
