"""The SoC estimators other than the default. Each runs beside it, on what it has learned."""
