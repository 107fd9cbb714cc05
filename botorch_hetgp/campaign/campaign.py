"""The campaign."""

import copy
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from botorch_hetgp.calibration.posterior import Calibration
from botorch_hetgp.campaign.decisions.confirmation import confirming_settings
from botorch_hetgp.campaign.decisions.fits import CampaignFits
from botorch_hetgp.campaign.decisions.outliers import OutlierCheck, findings, table_of
from botorch_hetgp.campaign.decisions.predictions import predictions
from botorch_hetgp.campaign.decisions.replay import replay
from botorch_hetgp.campaign.decisions.session import Session
from botorch_hetgp.campaign.execution.running import Running
from botorch_hetgp.campaign.execution.workers import Simulator
from botorch_hetgp.campaign.sheets import editing
from botorch_hetgp.campaign.sheets.reading import (
    as_sheet,
    has_ids,
    kinds_of,
    read_pair,
    read_sheet,
    read_sheet_file,
)
from botorch_hetgp.campaign.sheets.telling import Receipt, tell_rows
from botorch_hetgp.campaign.sheets.writing import as_times, frame_of, sheet_of
from botorch_hetgp.campaign.status import Status, status_of
from botorch_hetgp.campaign.store.failures import MAX_FAILURES
from botorch_hetgp.campaign.store.file import Store
from botorch_hetgp.campaign.store.records import Run
from botorch_hetgp.campaign.study.blocks import add_runs
from botorch_hetgp.campaign.study.creation import (
    changed_study,
    check_unchanged,
    described_study,
    new_campaign,
)
from botorch_hetgp.campaign.study.differences import differences
from botorch_hetgp.campaign.study.growth import grown, replaced
from botorch_hetgp.campaign.study.options import given_options, lists_options
from botorch_hetgp.campaign.study.outputs import read_output, read_together
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.campaign.study.toml import read_study
from botorch_hetgp.checks import ArrayLike, as_device, check_count
from botorch_hetgp.goals.calibration import Calibrate
from botorch_hetgp.goals.front import Front
from botorch_hetgp.goals.optimum import Optimum
from botorch_hetgp.models.block_report import warn_if_confounded
from botorch_hetgp.optim.front import SIZE
from botorch_hetgp.optim.recommendation import Recommendation
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.named import Space
from botorch_hetgp.tables.files import Layout, is_file, is_path, read_table
from botorch_hetgp.tables.frames import side_by_side
from botorch_hetgp.tables.writing import check_target


class Campaign:
    """A study in one SQLite file, which is created if it is missing.

    The file keeps the options. To open it again, leave them out or pass the same ones.

    Example:
        >>> campaign = Campaign("study.db", space, objective="yield", limits={"cost": (None, 5)})
        >>> campaign.run(simulate, budget=200)
        >>> campaign.recommend()

    Args:
        path: The file.
        bounds: A `Space`, with which runs come and go as tables; or a `2 x d` box, with which they
            are tensors on its device.
        criterion: `"imspe"` to predict everywhere, `"optimize"` for `LogKG`, or `"contour"` for
            `ContourIMSPE`; or the papers' `"ei"` and `"csur"`. By default it is `"optimize"` if
            `maximize`, `risk`, `limits`, `objectives`, `uncontrolled` or `drift` is given,
            `"calibrate"` if `observed` is, and else `"imspe"`.

    Keyword Args:
        device: On which this process builds its models, such as `"cuda"`. It is never stored.
        objective: The name of the output that the criterion looks at. By default it is the first
            of `outputs`, or else `"y"`.
        outputs: The names of any outputs that every run must give, besides those with limits.
        maximize: For `"optimize"`, `"ei"` and `recommend`. True by default.
        risk: For `"optimize"` and `recommend`: how many standard deviations of one run count
            against the mean.
        limits: For the same two. Maps outputs to the (low, high) of their means, where None leaves
            an end open.
        uncontrolled: For `"optimize"`, `"contour"` and `recommend`: inputs that runs may set, but
            that real use cannot hold. Answers are of the average over their distributions.
        drift: For the same three. Maps inputs to the sds by which real use misses their settings.
        threshold: For `"contour"` and `"csur"`, the level of the contour.
        horizon: As for `optimize_lookahead`. By default 0 for `"optimize"`, and else 3.
        steps: With plain bounds, maps an input to its step from the lower bound.
        initial_sites: The sites of the initial design: by default 8 for `"optimize"`, and else
            4 d + 4. The design is dropped once as many sites have been told
            without being asked for.
        replicates: The runs at each of those sites: by default 2, but 1 for `"optimize"` with
            neither a risk nor `initial_sites`.
        seed: For the design, the searches and the runs.
        block: The name of a column, such as `"day"`, whose equal labels mark runs that share a
            random effect. Each sheet gets a new label, which you may overwrite. With `"seed"`,
            `run` gives groups of runs the same seed.
        objectives: In place of `objective` and `maximize`. Maps one to four outputs to `"max"`,
            `"min"` or a value to hit. With several, the answer is `front()`.
        reference: For several objectives, maps any of them to the worst value of interest.
        known: Maps outputs that need no run to their prices: a number for each unit of an input,
            or a price for each level. Or it maps them to formulas, such as `"0.1 * heat * time"`.
            They may serve in `limits` and `objectives`.
        per_batch: The inputs that take one value on each sheet, which the campaign chooses.
        candidates: A table of the only settings that exist, or the path of one. Its other columns,
            such as a name, go onto the sheets.
        observed: Maps outputs to what was observed, for `calibration()`. A list makes the outputs
            `name_1`, `name_2` and so on, and a simulator may return them as a list.
        error: As for `calibrate`, and so are `discrepancy` and `run_noise`.
        response: As for `HetGP`, and so are `kernel`, `ard` and `warp`. Each may map outputs to
            values. A single `response` is that of what was observed, or else the objective's. The
            others hold for all outputs.
    """

    @lists_options(changing=False)
    def __init__(
        self,
        path: str | os.PathLike[str],
        bounds: Bounds | None = None,
        criterion: str | None = None,
        *,
        device: torch.device | str | None = None,
        **options: Any,
    ) -> None:
        device = as_device(device, bounds)
        candidates: Any = options.get("candidates")
        if is_path(candidates) and isinstance(bounds, Space):
            candidates = read_table(candidates, kinds_of(bounds))
        given = given_options(options | {"criterion": criterion, "candidates": candidates}, bounds)
        create = partial(new_campaign, path, given, candidates)
        store = Store(path, create, partial(check_unchanged, path, given))
        self._session = Session(store, device)
        self._outliers = OutlierCheck(store)

    @classmethod
    def from_toml(
        cls,
        study: str | os.PathLike[str],
        path: str | os.PathLike[str] | None = None,
        *,
        device: torch.device | str | None = None,
    ) -> "Campaign":
        """The campaign that a study file describes. Its `path` is by default that with `.db`."""
        return cls(path or Path(study).with_suffix(".db"), device=device, **read_study(Path(study)))

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` box in which runs are chosen now."""
        with self._session.open() as (study, _):
            return study.region.bounds.clone()

    @property
    def space(self) -> Space | None:
        """The `Space` in which runs are chosen now, or None with plain bounds."""
        with self._session.open() as (study, _):
            return study.bounds if isinstance(study.bounds, Space) else None

    @property
    def objectives(self) -> dict[str, str | float]:
        """For each objective, `"max"`, `"min"` or its target."""
        with self._session.open() as (study, _):
            return dict(study.options.aims)

    def data(self, output: str | None = None) -> tuple[Tensor, Tensor]:
        """The `N x d` settings and `N x 1` responses of successful runs, in order of arrival.

        `output` is the objective by default. A calibration's default is all that was observed, and
        a list gives all its entries: both as `N x m`.
        """
        study, done = self._session.read("done")
        if together := study.columns(output):
            return read_together(study, together, done)
        return read_output(study, output or study.objective, done)

    def pending(self) -> Any:
        """The runs that were handed out and have no result yet, in the form that `ask` gives."""
        return self._handed_out(*self._session.read("pending"))

    def failures(self) -> tuple[Tensor, list[str]]:
        """The settings of the runs that failed, and their errors."""
        study, runs = self._session.read("failed")
        return study.settings(runs), [run.error or "" for run in runs]

    def to_frame(self) -> pd.DataFrame:
        """Every run, in order of its id.

        The columns are `run`, the inputs, the outputs, `status`, the times `issued` and `finished`
        in UTC, `error`, any others that were told, and the `seed` with which `run` makes it.
        """
        study, runs = self._session.read()
        return frame_of(study, sorted(runs))

    def history(self) -> pd.DataFrame:
        """The rows of `to_frame` that were overwritten, each with the time it was `replaced`."""
        with self._session.open() as (study, records):
            earlier = records.earlier_runs()
        frame = frame_of(study, [run for _, run in earlier])
        return side_by_side(frame, {"replaced": as_times([time for time, _ in earlier])})

    def model(self, output: str | None = None) -> Any:
        """The fit to all results so far: a `HetGP`, or a `MultiHetGP` where `data` has several."""
        fits = self._session.refreshed()
        if together := fits.study.columns(output):
            return copy.deepcopy(fits.joint(together))
        model = fits.model(output or fits.study.objective)
        return model.with_runs(model.runs)

    def recommend(self) -> Recommendation:
        """The best setting, by the campaign's own direction, region, risk and limits."""
        fits = self._session.refreshed()
        best = Optimum(fits.study.options).recommend(fits, fits.study.feasible)
        best.warn_if_infeasible()
        self._warn_of_answer(fits)
        return best

    def predict(self, X: Any) -> pd.DataFrame:
        """What these settings would give. They may be a table, or the path of one.

        After the inputs, each output has `NAME_mean` with its 95% interval from `NAME_low` to
        `NAME_high`, and the interval from `NAME_run_low` to `NAME_run_high` for one run. `allowed`
        says whether a setting keeps the bounds and the rules. `far` marks one with an untried
        level, or that lies beyond the runs or in a large gap between them.

        Predictions are averaged over any `drift`, and over each uncontrolled input that is left
        out.
        """
        fits = self._session.refreshed()
        return predictions(fits, read_table(X, kinds_of(fits.study.space)) if is_path(X) else X)

    def ranking(self, size: int = 10) -> pd.DataFrame:
        """The recommendation and its runners-up, as the function `ranking` lists them."""
        fits = self._session.refreshed()
        table = Optimum(fits.study.options).ranking(fits, fits.study.feasible, size)
        self._warn_of_answer(fits)
        return table

    def front(self, size: int = SIZE) -> pd.DataFrame:
        """For several objectives, up to `size` settings as `pareto_front` lists them."""
        fits, size = self._session.refreshed(), check_count("size", size, 1)
        table = Front(fits.study.options).front(fits, fits.study.feasible, size)
        self._warn_of_answer(fits)
        return table

    def calibration(self) -> Calibration:
        """The inputs that agree with what was `observed`, as `calibrate` gives them."""
        fits = self._session.refreshed()
        found = Calibrate(fits.study.options).calibration(fits, fits.study.searched)
        found.warn()
        return found

    def _warn_of_answer(self, fits: CampaignFits) -> None:
        fits.study.goal.warn_of_optimum()
        self._outliers.warn(fits)
        warn_if_confounded(fits.model(fits.study.sought[0]).runs, fits.study.space.names)

    def status(self, stop_within: float | None = None) -> Status:
        """The progress, the answer, how sure it is and whether to go on, for any goal.

        With `stop_within`, it says whether `run` would stop.
        """
        return status_of(self._session.refreshed(), stop_within)[0]

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        stop_within: float | None = None,
    ) -> None:
        """Write the `status`, figures, checks and runs as one HTML file that needs no network."""
        from botorch_hetgp.campaign.report import write_campaign  # Matplotlib is slow to import.

        target = check_target(path, (".html", ".htm"), overwrite)
        title = self._session.store.path.stem
        write_campaign(self._session.refreshed(), title, target, stop_within)

    def suspects(self) -> pd.DataFrame:
        """The runs that are far from what the others predict, as a typo would be.

        Each row has a run's id and inputs, the `output` and its `value`, what is `predicted` with
        its `sd`, and by how many `sds` the value is off. They count until you correct or discard
        them. `ask` and `recommend` warn of each once.
        """
        fits = self._session.refreshed()
        return table_of(fits.study, findings(fits))

    def confirm(self, k: int) -> Any:
        """k fresh runs at the recommended setting, in the form that `ask` gives.

        They had no part in the choice, so their mean is free of its luck. Once they are told,
        `recommend().confirmed` has that mean and its interval, which need no model. With
        `uncontrolled` or `drift`, the runs vary as real use would, as far as the bounds allow.
        """
        k, best = check_count("k", k, 1), self.recommend().X
        with self._session.open(write=True) as (study, records):
            X, mark = confirming_settings(study, best, k, records.last_issued() or 0)
            runs = [records.mark(run, confirms=mark) for run in add_runs(study, records, X, "ask")]
        return self._handed_out(study, runs)

    def replay(self, stages: int = 16) -> pd.DataFrame:
        """What the campaign, with its present aim, would have answered after fewer runs.

        Each row has a number of `runs` and of `sites`, and one of these with its `low` and `high`.

        - `best`, the mean at the recommended setting, and its 95% interval. `regret` and
          `feasible` are as in `recommend`, and `hindsight` is the mean that all the runs now
          predict there.
        - `hypervolume`, of the front, with its 95% interval and its `regret` as a share.
        - `imspe`, and the variances between which 95% of the region lies. `error` is the typical
          error of a prediction, in the units of the objective.
        - `misclassified`, the expected share of the region on the wrong side of the contour.
          `high` is the share whose side is in doubt at the 95% level.
        - `fit_share`, as a calibration has it, without an interval; and whether any setting `fits`.
        """
        return replay(self._session.refreshed(), check_count("stages", stages, 1))

    @staticmethod
    def _handed_out(study: Study, runs: list[Run]) -> Tensor | pd.DataFrame:
        return study.settings(runs) if study.reader.space is None else sheet_of(study, runs)

    def ask(self, q: int = 1) -> Any:
        """The next q runs. They count as pending until told or cancelled.

        Returns:
            With a `Space`, a *sheet*: a DataFrame with each run's id under `run`, its inputs, and
            empty columns for its outputs. With plain bounds, the `q x d` settings.
        """
        q = check_count("q", q, 1)
        self._outliers.warn(self._session.resumed())  # First, in case warnings are errors.
        runs = self._session.issue(q, "ask")
        return self._handed_out(self._session.study, runs)

    def tell(
        self,
        X: Any,
        Y: ArrayLike | float | None = None,
        *,
        further: bool = False,
        worksheet: str | None = None,
        skip_rows: int = 0,
        missing: Sequence[str] | str = (),
    ) -> Receipt:
        """Store results, whether or not they were asked for. All rows are stored, or none.

        `tell(sheet)` matches rows by their id, and stores the setting that the row gives. A run
        stays pending while an output is empty, and fails if its row has text under `error`. A
        result that is told again changes nothing, and a different one is refused. Other columns
        are kept. The sheet may be the path of a CSV file or a workbook, or the `to_frame` of
        another campaign.

        `tell(X, Y)` takes `q x d` settings with their q responses, or with a column for each
        output. Every row is a further run, and NaN records a failed one.

        Keyword Args:
            further: Whether a row without an id is a further run, even if it equals a stored one.
            worksheet: For a workbook, the name of the one to read, or `"*"` for all.
            skip_rows: For a file, how many rows under the header are no runs, such as one of units.
            missing: For a file, any words such as `"PENDING"` that stand for an empty cell.

        Returns:
            What was stored, skipped and left pending.
        """
        layout = Layout(worksheet, check_count("skip_rows", skip_rows, 0), missing)
        X = read_sheet_file(self._session.read()[0], X, layout) if is_file(X, layout) else X
        with self._session.open(write=True) as (study, records):
            if Y is not None and not has_ids(study, X):
                return tell_rows(study, records, read_pair(study, X, Y), further=True)
            if (sheet := as_sheet(study, X, Y)) is None:
                raise TypeError(
                    f"X is a {type(X).__name__}, and Y is missing. Pass the responses as Y, or a "
                    f"DataFrame that has the columns {list(study.outputs)}."
                )
            return tell_rows(study, records, read_sheet(study, sheet, records), further=further)

    def cancel(self, X: Any) -> None:
        """Withdraw pending runs that will not be made, given as rows of `ask` or of `pending`.

        With a `Space`, their ids serve too.
        """
        with self._session.open(write=True) as (study, records):
            if has_ids(study, X) or (study.reader.space and editing.are_ids(X)):
                runs = editing.runs_by_id(study, records, X)
            else:
                runs = editing.pending_at(study, records, study.reader.settings("X", X).tolist())
            for run in runs:
                editing.cancel(study, records, run)

    def accept(self, run: int | Sequence[int]) -> None:
        """Count runs that lack some outputs as done, for the outputs that they have.

        This suits old runs from before an output was measured. They are given by id, or as rows of
        `pending`. Their other outputs can still be told later.
        """
        with self._session.open(write=True) as (study, records):
            for each in editing.runs_by_id(study, records, run):
                editing.accept(study, records, each)

    def correct(self, run: int, values: Mapping[str, Any] | float) -> None:
        """Replace stored values of one run. `history` keeps the old ones, and models are refitted.

        A run that failed or was discarded counts again if it then has all its outputs.

        Args:
            run: Its id.
            values: Maps inputs, outputs or other columns to their right values. A number alone is
                the objective's.
        """
        with self._session.open(write=True) as (study, records):
            found = editing.runs_by_id(study, records, run)
            if len(found) != 1:
                raise ValueError(f"run has {len(found)} ids. Correct one run at a time.")
            editing.correct(study, records, found[0], values)

    def discard(self, run: int | Sequence[int], reason: str | None = None) -> None:
        """Leave runs out of the fit and the budget, by id. They stay in the file, with `reason`."""
        with self._session.open(write=True) as (study, records):
            for each in editing.runs_by_id(study, records, run):
                editing.discard(records, each, reason)

    @lists_options(changing=True)
    def change(
        self,
        criterion: str | None = None,
        *,
        bounds: Bounds | None = None,
        so_far: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        """Change the aim in mid-study, for every process that has the file open.

        The arguments are those of `Campaign`, and what is left out stays as it is. There are two
        exceptions: an input that `bounds` leaves out returns to its first range, and a new goal
        drops a threshold that it has no use for. All results still count.

        `bounds` is where runs are chosen from now on. It may narrow or widen a range, and add
        levels, inputs or rules. `so_far` maps each new input to the value that it has had in all
        runs so far.

        Example:
            >>> campaign.change("optimize", bounds=Space({"heat": Real(60, 80)}))
        """
        if is_path(candidates := options.get("candidates")) and (space := self.space):
            added = bounds.inputs if isinstance(bounds, Space) else {}
            candidates = read_table(options["candidates"], kinds_of(Space(added | space.inputs)))
        given = given_options(
            options | {"criterion": criterion, "candidates": candidates}, changing=True
        )
        with self._session.open(write=True) as (study, records):
            growth = None if bounds is None else grown(study, bounds, so_far or {})
            changed = changed_study(study, growth, given, candidates)
            editing.change(study, changed, records, growth.so_far if growth else [])

    def apply_toml(
        self,
        study: str | os.PathLike[str],
        *,
        so_far: Mapping[str, Any] | None = None,
        dry_run: bool = False,
    ) -> list[str]:
        """Make the campaign what an edited study file describes, and say what that changes.

        Unlike in `change`, what the file leaves out is lifted, be it a rule or a limit. An edit
        that would lose results is refused. `so_far` is as for `change`, and a `dry_run` changes
        nothing.
        """
        options = read_study(Path(study))
        space, candidates = options.pop("bounds"), options.get("candidates")
        if candidates is not None:
            options["candidates"] = candidates = read_table(candidates, kinds_of(space))
        given = given_options(options)
        with self._session.open(write=not dry_run) as (old, records):
            growth = replaced(old, space, so_far or {}, records.runs())
            new = described_study(old, growth, given, candidates)
            if (changes := differences(old, new)) and not dry_run:
                editing.change(old, new, records, growth.so_far)
        return changes

    def run(
        self,
        simulate: Simulator,
        budget: int,
        executor: Executor | None = None,
        *,
        workers: int | None = None,
        max_failures: int = MAX_FAILURES,
        progress: bool = True,
        stop_within: float | None = None,
    ) -> None:
        """Make runs until the file holds `budget` results. After a crash, call it again.

        Args:
            simulate: With a `Space` it takes the inputs as keyword arguments, and else a tensor of
                d values. It returns a number, or a dictionary of the outputs and anything else
                worth keeping. The global generators of Python, NumPy and torch give every run its
                own stream. For any other generator, give `simulate` a parameter named `seed`,
                which gets a number for each run. It may also be a `Program`.
            budget: The number of results, with those already stored and without failures.
            executor: Any `concurrent.futures.Executor`. By default, runs are made in this process.
            workers: How many runs to keep in flight. By default, the executor's size at the time.
            max_failures: After this many failures in a row, stop with the last error.
            progress: Whether to show a bar on a terminal.
            stop_within: Stop early once this little is left, but never during the first design.
                It bounds the `regret` of the recommendation, the share of the hypervolume that a
                front lacks, the typical error of a prediction, the share of the settings whose
                side of the contour is in doubt, or the `fit_share` of a calibration.
        """
        running = Running(self._session, simulate, budget, stop_within)
        running.drive(executor, workers, max_failures, progress)

    def __repr__(self) -> str:
        with self._session.open() as (study, records):
            shown = ["done", "pending", "failed"] + ["discarded"] * bool(records.count("discarded"))
            counts = {status: records.count(status) for status in shown}
        listed = ", ".join(f"{count} {status}" for status, count in counts.items())
        return f"Campaign({self._session.store.path.name!r}, {study.goal.name}: {listed})"
