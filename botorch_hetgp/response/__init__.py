"""The scale on which the GPs model Y, and the way back to its units."""
