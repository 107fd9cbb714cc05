"""What a fit expects of the signal's hyperparameters, unless the user gives a prior."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SignalPrior:
    """Normal priors on the logs. The defaults are so weak that they leave a prediction to the data.

    Attributes:
        reach: The median lengthscale of a number, over √d times the side of the box.
        own_variance: The variance of each log lengthscale about the level that all share.
        shared_variance: The variance of that level.
        scale_variance: The variance of the log `outputscale` about the log variance of Y.
        restricted: Whether an estimated mean is integrated out of the likelihood, which then does
            not understate the signal: (D49).
    """

    reach: float = 0.5
    own_variance: float = 3.0
    shared_variance: float = 0.0
    scale_variance: float = 9.0
    restricted: bool = False


#: For a fit that chooses runs. A few runs can always be explained by some of the inputs alone, and
#: a search that believed that would never vary the others. So all inputs are expected to matter
#: about alike, and the signal to be about as large as the runs show.
FIRM = SignalPrior(0.4, 0.5, 0.5, 1.0, restricted=True)
