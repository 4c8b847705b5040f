"""The disturbances that each controller guards against."""
