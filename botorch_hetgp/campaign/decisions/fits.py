"""What a campaign has learned from its runs: a model of each output, and where runs succeed."""

import warnings

import torch
from torch import Tensor

from botorch_hetgp.acquisition.limits import Limits
from botorch_hetgp.acquisition.objective import ObjectiveSpec
from botorch_hetgp.blocks import Blocks
from botorch_hetgp.campaign.store.failures import is_killer
from botorch_hetgp.campaign.store.records import Run, Setting, having
from botorch_hetgp.campaign.study.blocks import labels_of
from botorch_hetgp.campaign.study.outputs import measured, with_output
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.cells import Level
from botorch_hetgp.fitting.entry import fit_hetgp, update_hetgp
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.block_report import BlockWarning
from botorch_hetgp.models.hetgp import HetGP
from botorch_hetgp.optim.success import Success
from botorch_hetgp.replicates import find_equal
from botorch_hetgp.runs import Runs
from botorch_hetgp.space.region import Region


def _starts_with(known: Runs, X: Tensor, Y: Tensor, labels: list[Level] | None) -> bool:
    """Whether the first of these results are the `known` ones."""
    size = len(known.y)
    if not (torch.equal(known.X, X[:size]) and torch.equal(known.y, Y[:size, 0])):
        return False
    if known.blocks is None or labels is None:
        return True
    return torch.equal(known.blocks.index, Blocks.of(labels[:size], X).index)


class Fits:
    """It keeps a fit for each output, so that further results only need an update.

    Its methods take all the `runs` of the file, in order of arrival.
    """

    def __init__(self, study: Study) -> None:
        self.study = study
        self._models: dict[str, ReplicatedModel] = {}
        self._success: tuple[list[tuple[Setting, bool]], Success] | None = None

    def model(self, output: str, runs: list[Run]) -> ReplicatedModel:
        """The fit to the runs that have the output. After a correction it starts afresh."""
        study, model = self.study, self._models.get(output)
        X, Y = measured(study, output, runs)
        if output in study.known:
            if model is None or not torch.equal(model.runs.X, X):
                model = study.known[output].model(X, study.whole, study.region.width)
            self._models[output] = model
            return model
        labels = labels_of(study, with_output(study, runs, output))
        if model is None or not _starts_with(model.runs, X, Y, labels):
            options = study.model_options(output)
            # Every study starts with one block, so only its answer warns of such things.
            with warnings.catch_warnings(action="ignore", category=BlockWarning):
                model = HetGP(X, Y, bounds=study.whole, blocks=labels, **options)
            model = fit_hetgp(model, progress=False)
        elif (size := len(model.runs.y)) < len(X):
            later = labels and labels[size:]
            model = update_hetgp(model, X[size:], Y[size:], blocks=later, progress=False)
        self._models[output] = model
        return model

    def sites(self) -> int:
        """How many the latest fits have."""
        return max((len(model.replicates.sites) for model in self._models.values()), default=0)

    def trusts_model(self, runs: list[Run]) -> bool:
        """Until the results are enough for a model, and not all equal, the design goes on."""
        study = self.study
        results = {name: with_output(study, runs, name) for name in study.sought}
        sites = min(len({tuple(run.x) for run in each}) for each in results.values())
        varied = any(len({run.told[name] for run in each}) > 1 for name, each in results.items())
        return varied and sites >= max(2, study.options["initial_sites"] // 2)

    def aims(self, runs: list[Run], count: int | None = None) -> dict[str, ObjectiveSpec]:
        """The objectives, or the first `count`, with their models."""
        study, aims = self.study, {}
        for name, goal in list(study.objectives.items())[:count]:
            model, risk = self.model(name, runs), study.goal.risk * (name not in study.known)
            aims[name] = (
                ObjectiveSpec(model, goal == "max", risk)
                if isinstance(goal, str)
                else ObjectiveSpec(model, target=goal)
            )
        return aims

    def limits(self, runs: list[Run], *, known: bool) -> Limits:
        """Those on measured outputs, and if asked for those on `known` ones."""
        prices, limits = self.study.known, []
        for name, (low, high) in self.study.options["limits"].items():
            if known or name not in prices:
                low, high = prices[name].limit(low, high) if name in prices else (low, high)
                limits.append((self.model(name, runs), low, high))
        return limits

    def success(self, runs: list[Run]) -> Success | None:
        """The model of failures, if there are any."""
        finished = having(runs, "done", "failed")
        outcomes = [(run.x, run.status == "failed") for run in finished]
        if not any(failed := [is_failure for _, is_failure in outcomes]):
            return None
        if self._success is None or self._success[0] != outcomes:
            X = self.study.settings(finished)
            self._success = outcomes, Success(X, failed, self.study.region)
        return self._success[1]

    def likely(self, region: Region, runs: list[Run], share: float) -> Region:
        """Where runs are likely enough to succeed, by `Success`, and none has killed its worker."""
        if (success := self.success(runs)) is None:
            return region
        if len(deadly := self.study.settings([run for run in runs if is_killer(run)])):
            tried = self.study.settings(having(runs, "done", "failed"))
            region = region.without(lambda X: find_equal(X, deadly)[0], tried) or region
        return success.narrowed(region, share)
