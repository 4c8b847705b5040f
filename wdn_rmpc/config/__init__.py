"""A study's settings: their schema, their files, and what they mean for a network."""
