"""The coming hours' schedule, from a saved model and measured levels."""
