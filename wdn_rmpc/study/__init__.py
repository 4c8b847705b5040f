"""Settings, the closed loop, parallel runs, metrics and saved results."""
