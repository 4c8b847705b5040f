"""Trigger levels: an on and an off level for each pump and period of the day, which a PLC can follow by itself."""
