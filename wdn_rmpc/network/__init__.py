"""Open an .inp file, find its tanks and stations, and step the engine. The only user of WNTR."""
