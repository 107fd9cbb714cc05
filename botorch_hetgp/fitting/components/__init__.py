"""The parts of a model that own hyperparameters, but for the noise models."""
