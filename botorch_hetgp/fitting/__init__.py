"""All of fitting: from a model's runs and options to its state."""
