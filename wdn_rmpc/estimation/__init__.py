"""The one estimator of how a plant differs from its file: over weeks for `calibrate`, and over hours for `plan`."""
