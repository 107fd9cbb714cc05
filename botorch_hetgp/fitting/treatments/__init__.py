"""The ways of treating noise. Each fits itself and gives its noise function."""
