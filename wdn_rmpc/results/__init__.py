"""What a study leaves behind: stored runs, scores, tables and notes."""
