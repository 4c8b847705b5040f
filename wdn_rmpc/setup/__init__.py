"""What a controller is given, built in one way for `run` and for `plan`."""
