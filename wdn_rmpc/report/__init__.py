"""Figures and the page, from saved results alone."""
