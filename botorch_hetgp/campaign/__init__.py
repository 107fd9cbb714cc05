"""A loop that stores every run, and survives a crash."""
