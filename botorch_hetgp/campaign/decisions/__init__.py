"""What a campaign makes of its results: its next runs, its answer and when to stop."""
