"""Which inputs make a simulator agree with what was observed."""
