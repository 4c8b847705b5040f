"""Tank levels as a SCADA system exports them."""
