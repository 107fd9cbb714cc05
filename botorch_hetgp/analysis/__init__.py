"""Look at a fitted model."""
