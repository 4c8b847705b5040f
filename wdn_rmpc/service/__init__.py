"""`serve`: `plan` in a loop, between a plant's SCADA system and a page for its control room."""
