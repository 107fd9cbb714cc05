"""Algebra on the n sites: prediction, planned runs and integrated variance."""
