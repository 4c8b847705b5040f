"""The surrogate, its limits, and what passes between a controller and a plant, as plain immutable data."""
