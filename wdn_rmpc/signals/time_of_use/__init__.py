"""Tariffs without dates, as people type them: prices by time of day, day of the week and season."""
