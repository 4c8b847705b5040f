"""What each option would save in a year, from runs of a few of its weeks."""
