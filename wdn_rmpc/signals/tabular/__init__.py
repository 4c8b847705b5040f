"""From a user's table, however it was saved, to a series of numbers."""
