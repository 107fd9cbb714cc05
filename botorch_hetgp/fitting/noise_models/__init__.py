"""The models of the noise. Each fits itself and gives its noise function."""
