"""The front end, which sees every sample: the count, full charges, and the load's habits."""
