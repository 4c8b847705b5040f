"""Predictive control on a network's own hydraulics. docs/robust.md tells how the parts fit."""
