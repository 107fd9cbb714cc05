"""Test problems whose noise changes with the inputs. All are on the unit cube.

Calling a problem on `... x d` settings draws one run at each, from torch's global generator.
`evaluate_true` gives the mean, and `noise_variance` the variance of a run, where they are known.
"""

from botorch_hetgp.test_functions.ato import ATO
from botorch_hetgp.test_functions.problems import (
    SIR,
    Bump,
    Forrester,
    Friedman,
    NoisyProblem,
    Toy2D,
)

__all__ = ["ATO", "SIR", "Bump", "Forrester", "Friedman", "NoisyProblem", "Toy2D"]
