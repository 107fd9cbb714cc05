"""The released path of `ParametricNoise`."""

from botorch_hetgp.fitting.noise_models.parametric import ParametricNoise

__all__ = ["ParametricNoise"]
