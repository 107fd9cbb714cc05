"""Criteria that score runs."""
