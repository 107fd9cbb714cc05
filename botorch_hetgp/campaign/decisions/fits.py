"""What a campaign has learned from its runs: a model of each output, and where runs succeed."""

import io
import json
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from botorch_hetgp.blocks import Blocks
from botorch_hetgp.campaign.decisions.confirmation import confirmation_of, confirming_runs
from botorch_hetgp.campaign.store.failures import is_killer
from botorch_hetgp.campaign.store.records import Records, Run, count_sites, having
from botorch_hetgp.campaign.study.blocks import labels_of
from botorch_hetgp.campaign.study.outputs import measured, read_together, with_output
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.fitting.approximation import MAX_EXACT_SITES
from botorch_hetgp.fitting.entry import fit_hetgp, update_hetgp
from botorch_hetgp.goals.answer import Answer
from botorch_hetgp.goals.fits import Fits
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.block_report import BlockWarning
from botorch_hetgp.models.deterministic import DeterministicOutput
from botorch_hetgp.models.ensemble import FEW_SITES
from botorch_hetgp.models.hetgp import HetGP
from botorch_hetgp.models.multi import MultiHetGP
from botorch_hetgp.optim.recommendation import Confirmation
from botorch_hetgp.optim.success import SuccessModel
from botorch_hetgp.replicates import find_equal
from botorch_hetgp.runs import Runs
from botorch_hetgp.space.region import Region
from botorch_hetgp.storage import model_contents, read_model_file
from botorch_hetgp.tables.cells import Level


def _starts_with(known: Runs, X: Tensor, Y: Tensor, labels: list[Level] | None) -> bool:
    """Whether the first of these results are the `known` ones."""
    size = len(known.y)
    if not (torch.equal(known.X, X[:size]) and torch.equal(known.y, Y[:size, 0])):
        return False
    if known.blocks is None or labels is None:
        return True
    return torch.equal(known.blocks.index, Blocks.of(labels[:size], X).index)


class CampaignFits(Fits):
    """The fits to all the `runs` of a file, which are in order of arrival.

    With `earlier` fits of the same study, a model only needs an update for the further results.
    """

    def __init__(
        self, study: Study, runs: list[Run], earlier: "CampaignFits | None" = None
    ) -> None:
        self.study, self.runs, self.done = study, runs, having(runs, "done")
        super().__init__(study.averaged, study.known)
        self._models: dict[Any, Any] = {}
        self._results = [(r.x, r.status, r.told, r.crashes) for r in runs if r.told or r.error]
        if earlier is not None and earlier.study is study:
            self._models = earlier._models
            if earlier._results == self._results:
                self._made = earlier._made

    def model(self, output: str) -> ReplicatedModel:
        """The fit to the runs that have the output. After a correction it starts afresh."""
        return self.once(output, lambda: self._fit(output))

    def _fit(self, output: str) -> ReplicatedModel:
        study, model = self.study, self._models.get(output)
        X, Y = measured(study, output, self.runs)
        if (prices := study.known.get(output)) is not None:
            return DeterministicOutput(prices, X, study.whole, prices.rounding)
        labels = labels_of(study, with_output(study, self.runs, output))
        if model is None or not _starts_with(model.runs, X, Y, labels):
            options = study.model_options(output)
            # Every study starts with one block, so only its answer warns of such things.
            with warnings.catch_warnings(action="ignore", category=BlockWarning):
                model = HetGP(X, Y, bounds=study.whole, blocks=labels, **options)
            model = fit_hetgp(model)
        elif (size := len(model.runs.y)) < len(X):
            later = labels and labels[size:]
            model = update_hetgp(model, X[size:], Y[size:], blocks=later)
        self._models[output] = model
        return model

    def joint(self, outputs: Sequence[str]) -> MultiHetGP:
        """The fit to the runs that have all the outputs."""
        return self.once(tuple(outputs), lambda: self._fit_joint(tuple(outputs)))

    def _fit_joint(self, outputs: tuple[str, ...]) -> MultiHetGP:
        study, model = self.study, self._models.get(outputs)
        X, Y = read_together(study, outputs, self.runs)
        size = 0 if model is None else len(model.runs.X)
        if model is None or not (
            torch.equal(model.runs.X, X[:size]) and torch.equal(model.runs.Y, Y[:size])
        ):
            options = study.model_options(outputs[0])
            options["response"] = [study.response(name).name for name in outputs]
            model = MultiHetGP(X, dict(zip(outputs, Y.mT)), bounds=study.whole, **options)
            model = fit_hetgp(model)
        elif size < len(X):
            model = update_hetgp(model, X[size:], Y[size:])
        self._models[outputs] = model
        return model

    def store(self, records: Records) -> None:
        """Keep the dear fits in the file, for the next process that is asked for runs."""
        for outputs, model in self._models.items():
            if FEW_SITES < len(model.replicates.sites) <= MAX_EXACT_SITES:
                torch.save(model_contents(model), file := io.BytesIO())
                records.store_fit(json.dumps(outputs), file.getvalue())

    def resume(self, records: Records) -> None:
        """Start from those, unless there are fits already. One that is damaged is passed over."""
        for text, saved in () if self._models else records.fits():
            with suppress(ValueError, TypeError):
                outputs, device = json.loads(text), self.study.reader.template.device
                key = outputs if isinstance(outputs, str) else tuple(outputs)
                self._models[key] = read_model_file(io.BytesIO(saved), text, device)

    def sites(self) -> int:
        """How many the latest fits have."""
        return max((len(model.replicates.sites) for model in self._models.values()), default=0)

    def sites_with(self, output: str) -> int:
        """The number of settings at which an output has been measured."""
        return count_sites(with_output(self.study, self.runs, output))

    def fewest_sites(self) -> int:
        """The number of settings of the least measured among the outputs that the goal needs."""
        return min(map(self.sites_with, self.study.sought))

    def trusts_model(self) -> bool:
        """Until the results are enough for a model, and not all equal, the design goes on."""
        study = self.study
        results = {name: with_output(study, self.runs, name) for name in study.sought}
        varied = any(len({run.told[name] for run in each}) > 1 for name, each in results.items())
        return varied and self.fewest_sites() >= study.least_sites

    def success(self) -> SuccessModel | None:
        finished = having(self.runs, "done", "failed")
        if not any(failed := [run.status == "failed" for run in finished]):
            return None
        X, region = self.study.settings(finished), self.study.region
        return self.once(SuccessModel, lambda: SuccessModel(X, failed, region).fit())

    def likely(self, region: Region, share: float) -> Region:
        """It also leaves out any setting that has killed its worker."""
        if len(deadly := self.study.settings([run for run in self.runs if is_killer(run)])):
            tried = self.study.settings(having(self.runs, "done", "failed"))
            region = region.without(lambda X: find_equal(X, deadly)[0], tried) or region
        return super().likely(region, share)

    def confirmation(self) -> tuple[Confirmation, bool] | None:
        if not (fresh := confirming_runs(self.study, self.done)):
            return None
        found = confirmation_of(self.study, fresh, self.model(self.study.objective))
        return found, self.done[-1] in fresh

    def answer(self) -> Answer:
        """What the study's goal makes of these fits."""
        return self.study.goal.answer(self, self.study.searched)
