"""Turn a requested flow into an hour of operation: on EPANET, or on the linear model."""
