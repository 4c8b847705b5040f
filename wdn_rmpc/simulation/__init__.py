"""Closed loops, from one hour to a whole study on many workers."""
