"""Excite a plant, fit the surrogate, bound its error, and validate it."""
