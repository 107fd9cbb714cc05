"""The inputs that agree with the observations, or the word that none do."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_hetgp.alerts import warn
from botorch_hetgp.calibration.agreement import cutoff, true_culprits, without, worst_outputs
from botorch_hetgp.calibration.likelihood import Likelihood
from botorch_hetgp.calibration.observations import Observations
from botorch_hetgp.calibration.sampling import Sample, sample_posterior
from botorch_hetgp.checks import ArrayLike, as_flag, check_count
from botorch_hetgp.fitting.entry import check_member
from botorch_hetgp.models.multi import MultiHetGP
from botorch_hetgp.modes import cached, outside_inference
from botorch_hetgp.response.scales import Moments
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.inputs import Choice
from botorch_hetgp.space.region import Region
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.frames import shown

#: Enough for the ends of a 90% interval to within a twentieth of a standard deviation.
DRAWS = 2000

#: The ends of the intervals of a calibration.
ENDS = [0.05, 0.95]

# Whether any setting fits is judged on so many draws, and again each time that outputs are left
# out. One wrong output drags the others with it, so those with these shares of the worst fault go.
_TO_CHECK, _SHARES = 256, (1.0, 1.0, 0.75, 0.5, 0.25, 0.0, 0.0, 0.0)

# With fewer effective draws than this share of those asked for, the user is warned.
_FEW_DRAWS = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The posterior of the inputs. It prints as its `summary`.

    Attributes:
        disagreeing: Empty if some setting fits. Otherwise the draws leave out the outputs that are
            most at fault, and this maps each to its miss at the draws, in standard deviations.
    """

    likelihood: Likelihood
    sample: Sample
    disagreeing: dict[str, float]
    allowing: Likelihood

    @property
    def X(self) -> Tensor:
        """The draws as a tensor, `n x d`."""
        return self.sample.X

    @property
    def draws(self) -> Any:
        """Equally likely settings: a DataFrame if the inputs have names, and else a tensor."""
        reader = self.likelihood.region.reader
        return self.X if reader.space is None else reader.frame(self.X)

    @property
    def effective_draws(self) -> float:
        """The number of independent draws that would say as much."""
        return self.sample.effective

    @property
    def fits(self) -> bool:
        """Whether any setting agrees with all the observations."""
        return not self.disagreeing

    @property
    def cutoff(self) -> float:
        """A setting whose `implausibility` is above this is ruled out. It is 3 for one output."""
        return cutoff(self.likelihood)

    @cached
    def _outputs(self) -> Moments:
        with torch.no_grad():
            return self.likelihood.outputs(self.X)

    @property
    def fit_share(self) -> float:
        """The share of the variance allowed for that is the fit's error, which runs can remove.

        It is a mean over the draws and over the observed outputs.
        """
        variance = self._outputs.variance[:, self.likelihood.observations.seen]
        return float((variance / self.allowing.misses(self._outputs)[1]).mean())

    @torch.no_grad()
    def implausibility(self, X: ArrayLike) -> Tensor:
        """For each of `n x d` settings, its largest miss of an observation in standard deviations.

        That allows for the noise of a run, the error of the fit, `error` and `discrepancy`.
        """
        X = self.likelihood.region.reader.settings("X", X)
        misses, variance = self.likelihood.misses(self.likelihood.outputs(X))
        return (misses.abs() / variance.sqrt()).amax(-1)

    def summary(self) -> pd.DataFrame:
        """A row for each input: `mean`, `sd`, `median`, and a 90% interval from `low` to `high`.

        A choice has a row for each level, named as `input=level`, whose `mean` is its probability.
        Dates and durations are in seconds. A conditional input counts only where it applies.
        """
        reader, rows = self.likelihood.region.reader, dict[str, list[Any]]()
        applies = self.likelihood.region.conditions.applies(self.X).cpu().numpy().T
        for name, x, kept in zip(reader.names, self.X.cpu().numpy().T, applies):
            x = x[kept] if kept.any() else np.full(1, np.nan)
            if reader.space is not None and isinstance(each := reader.space.inputs[name], Choice):
                rows |= {
                    f"{name}={v}": [np.mean(x == k), *[np.nan] * 4]
                    for k, v in enumerate(each.levels)
                }
            else:
                ends = np.quantile(x, [0.5, *ENDS], method="inverted_cdf")
                rows[name] = [x.mean(), x.std(), *ends]
        columns = ["mean", "sd", "median", "low", "high"]
        return pd.DataFrame([*rows.values()], pd.Index(rows, name="input"), columns)

    @torch.no_grad()
    def predict(self) -> pd.DataFrame:
        """A row for each output, observed or not, with the uncertainty of the inputs and the fit.

        Beside what was `observed`, it has the `mean` response with its `sd` and a 90% interval from
        `low` to `high`. One run would lie from `run_low` to `run_high`.
        """
        (mean, variance, noise), model = self._outputs, self.likelihood.model
        responses, ends = model.algebra.responses, mean.new_tensor(ENDS)
        errors = mean.new_tensor(np.random.default_rng(0).normal(size=(2, *mean.shape)))
        f = mean + variance.sqrt() * errors[0]
        means = responses.mean_given(f, noise)
        runs = responses.from_gp(f + noise.sqrt() * errors[1])
        columns = [self.likelihood.observations.values, means.mean(0), means.std(0)]
        columns += [*means.quantile(ends, 0), *runs.quantile(ends, 0)]
        return pd.DataFrame(
            torch.stack(columns, -1).cpu().numpy(),
            pd.Index(model.names, name="output"),
            ["observed", "mean", "sd", "low", "high", "run_low", "run_high"],
        )

    @property
    def doubts(self) -> list[str]:
        """What the user must know before trusting the draws, in sentences."""
        found = []
        if not self.fits:
            misses = [f"{name} ({miss:+.1f})" for name, miss in self.disagreeing.items()]
            found.append(
                "No setting fits the observations. Where the others fit, the simulator misses "
                f"{cells.listing('output', misses)} by those standard deviations. Check the "
                "observations and the inputs' ranges, or allow for a discrepancy."
            )
        if self.effective_draws < _FEW_DRAWS * len(self.X):
            found.append(
                f"The {len(self.X)} draws are worth only {self.effective_draws:.0f} independent "
                "ones, so they may misplace the posterior. Narrow the ranges, or fix some inputs."
            )
        return found

    def warn(self) -> None:
        """For the function that returns it to the user."""
        for each in self.doubts:
            warn(each)

    def __repr__(self) -> str:
        title = f"Calibration: {len(self.X):,} draws, with 90% intervals"
        table = self.summary().to_string(float_format=shown, na_rep="", index_names=False)
        return "\n".join([title, *self.doubts, table])


@outside_inference
@torch.no_grad()
def draw(likelihood: Likelihood, count: int, seed: int, power: float = 1.0) -> Calibration:
    """The posterior under the likelihood to this `power`, without any outputs that disagree."""
    sites, allowing = likelihood.model.replicates.sites, likelihood
    at_fault = torch.zeros_like(likelihood.observations.z).bool()

    def sampled(size: int) -> Sample:
        return sample_posterior(lambda X: power * allowing(X), likelihood.region, sites, size, seed)

    sample = sampled(min(count, _TO_CHECK))
    for share in _SHARES:
        if not (worst := worst_outputs(allowing, sample.X, share)).any():
            break
        at_fault |= worst
        allowing = without(allowing, worst, sample.X)
        sample = sampled(len(sample.X))
    if at_fault.sum() > 1:
        culprits = true_culprits(likelihood, allowing, at_fault, sample.X)
        if not torch.equal(culprits, at_fault):
            at_fault, allowing = culprits, without(likelihood, culprits, sample.X)
            sample = sampled(len(sample.X))
    sample = sample if len(sample.X) == count else sampled(count)
    misses, variance = likelihood.misses(allowing.outputs(sample.X))
    names = [likelihood.model.names[k] for k in likelihood.observations.seen[at_fault].tolist()]
    pairs = zip(names, (misses / variance.sqrt())[:, at_fault].median(0).values.tolist())
    return Calibration(likelihood, sample, dict(sorted(pairs, key=lambda p: -abs(p[1]))), allowing)


@outside_inference
@torch.no_grad()
def likelihood_of(
    model: Any, bounds: Bounds | Region, observed: Any, *errors: Any, guided: bool = True
) -> Likelihood:
    """From the arguments of `calibrate`, where `errors` are those after `observed`."""
    check_member(model, "A calibration", several=True)
    model = model if isinstance(model, MultiHetGP) else MultiHetGP.wrapping(model)
    observations = Observations.read(model, observed, *errors)
    region = Region.of(bounds, model.reader)
    return Likelihood.of(model, region, observations, guided=as_flag("guided", guided))


def calibrate(
    model: Any,
    bounds: Bounds,
    observed: Any,
    error: Any = 0.0,
    discrepancy: Any = 0.0,
    *,
    run_noise: bool = True,
    draws: int = DRAWS,
    seed: int = 0,
    guided: bool = True,
) -> Calibration:
    """The posterior of the inputs, given what was observed of the outputs.

    It allows for the noise of a run, the error of the fit, the error of the observations and a
    discrepancy. It warns if no setting fits, or if it has too few effective draws.

    Example:
        >>> found = calibrate(model, space, {"cases": [3, 8, 26], "deaths": 4}, error=2.0)
        >>> found.summary()

    Args:
        model: A fitted `MultiHetGP`, or a model of the family with one output.
        bounds: The `Space` or `2 x d` box of the prior. An input follows its `distribution`, or is
            even on its own scale.
        observed: A value for each output, or a mapping from their names, in which a list stands for
            `name_1`, `name_2` and so on. What is NaN or left out was not observed.
        error: The standard deviation of each observation's error, in its own units: one for all,
            one for each, or a mapping.
        discrepancy: Likewise, by how much the simulator at the true inputs may differ from reality.
        run_noise: True if the observations scatter as one run does. Pass False if they are a mean
            of many, or if the noise is only the simulator's Monte Carlo error.
        draws: How many to make.
        seed: For the draws.
        guided: False believes the model as it is, and saves the closer fits to the plausible runs.
    """
    count, seed = check_count("draws", draws, 2), check_count("seed", seed, 0)
    errors = error, discrepancy, run_noise
    found = draw(likelihood_of(model, bounds, observed, *errors, guided=guided), count, seed)
    found.warn()
    return found
