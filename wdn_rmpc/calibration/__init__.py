"""`calibrate`: from a file and a history to a calibrated file, a study, and a verdict."""
