"""The health report: one page to print, for a warranty claim or a sale."""
