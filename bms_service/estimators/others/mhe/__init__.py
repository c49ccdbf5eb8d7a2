"""Moving-horizon estimation of SoC."""
