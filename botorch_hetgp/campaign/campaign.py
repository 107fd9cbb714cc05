"""The campaign."""

import math
import os
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from botorch_hetgp.campaign.driver import Driver
from botorch_hetgp.campaign.failures import MAX_FAILURES, avoided
from botorch_hetgp.campaign.options import check_unchanged, given_options, new_campaign
from botorch_hetgp.campaign.store import Row, Store
from botorch_hetgp.campaign.workers import Simulator, as_outcome, count_workers
from botorch_hetgp.checks import ArrayLike, as_double, as_settings, check_count, name_indices
from botorch_hetgp.fitting.entry import fit_hetgp, update_hetgp
from botorch_hetgp.models.hetgp import HetGP
from botorch_hetgp.optim.goal import Goal
from botorch_hetgp.optim.horizons import Horizon
from botorch_hetgp.optim.search import Search
from botorch_hetgp.space.region import Region

# A setting that is told matches one that was asked for within this share of the box, which
# allows for float32 and for six printed digits.
_MATCH = 1e-5

# Near failures, the search is over this many points: fine enough, and quick to screen.
_POOL_SIZE = 1024


class Campaign:
    """A study in one SQLite file, which is created if it is missing.

    The file keeps the options. To open it again, leave them out or pass the same ones.

    Example:
        >>> campaign = Campaign("study.db", bounds=bounds)
        >>> campaign.run(simulate, budget=200)
        >>> model = campaign.model()

    Args:
        path: The file.
        bounds: The `2 x d` box. Models are built on its device.
        criterion: `"imspe"` to predict everywhere, `"optimize"` for `LogKG`, or `"contour"` for
            `ContourIMSPE`; or the papers' `"ei"` and `"csur"`. By default it is `"optimize"` if
            `maximize` is given, and else `"imspe"`.
        threshold: For `"contour"` and `"csur"`, the level of the contour.
        maximize: For `"optimize"` and `"ei"`. True by default.
        horizon: As for `optimize_lookahead`. By default 0 for `"optimize"`, and else 3.
        steps: Maps an input to its step from the lower bound.
        initial_sites: The sites of the initial design, 4 d + 4 by default. The design is dropped
            once as many sites have been told without being asked for.
        replicates: The runs at each of those sites, 2 by default.
        seed: For the design, the searches and the runs.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        bounds: ArrayLike | None = None,
        criterion: str | None = None,
        *,
        threshold: float | None = None,
        maximize: bool | None = None,
        horizon: Horizon | None = None,
        steps: Mapping[int, float] | None = None,
        initial_sites: int | None = None,
        replicates: int | None = None,
        seed: int | None = None,
    ) -> None:
        given = given_options(
            bounds=bounds,
            criterion=criterion,
            threshold=threshold,
            maximize=maximize,
            horizon=horizon,
            steps=steps,
            initial_sites=initial_sites,
            replicates=replicates,
            seed=seed,
        )
        self._store = Store(path, lambda: new_campaign(path, given))
        self._options = options = self._store.options
        check_unchanged(path, options, given)
        self.bounds = as_double(
            "bounds", options["bounds"], bounds.device if isinstance(bounds, Tensor) else None
        )
        self._goal = Goal(options["criterion"], options["threshold"], options["horizon"])
        self._region = Region(self.bounds, steps=dict(options["steps"]))
        self._model: HetGP | None = None
        self._last_gain = math.nan

    def _rows(self, *statuses: str) -> list[Row]:
        with self._store.transaction() as table:
            return table.rows(*statuses)

    def _X(self, rows: list[Row]) -> Tensor:
        return self.bounds.new_tensor([row.x for row in rows]).view(-1, self.bounds.shape[1])

    def _data(self, done: list[Row]) -> tuple[Tensor, Tensor]:
        return self._X(done), self.bounds.new_tensor([row.y for row in done]).view(-1, 1)

    def data(self) -> tuple[Tensor, Tensor]:
        """The `N x d` settings and `N x 1` responses of successful runs, in order of arrival."""
        return self._data(self._rows("done"))

    def pending(self) -> Tensor:
        """The `p x d` settings that were handed out and have no result yet."""
        return self._X(self._rows("pending"))

    def failures(self) -> tuple[Tensor, list[str]]:
        """The settings of the runs that failed, and their errors."""
        rows = self._rows("failed")
        return self._X(rows), [row.error or "" for row in rows]

    def _fit(self, done: list[Row]) -> HetGP:
        known = 0 if self._model is None else len(self._model.train_targets)
        if self._model is None:
            self._model = fit_hetgp(HetGP(*self._data(done), bounds=self.bounds), progress=False)
        elif known < len(done):
            self._model = update_hetgp(self._model, *self._data(done[known:]), progress=False)
        return self._model

    def model(self) -> HetGP:
        """The fit to all results so far."""
        model = self._fit(self._rows("done"))
        return model.with_runs(model.runs)

    def _choose(self, q: int, rows: list[Row], X_pending: Tensor) -> Tensor:
        finished = [row for row in rows if row.status in ("done", "failed")]
        done = [row for row in finished if row.status == "done"]
        options, region = self._options, self._region
        seed = options["seed"] + max((row.id for row in rows), default=0) + len(X_pending)

        def pool() -> Tensor:
            X = region.sample(_POOL_SIZE, seed)
            X = X[np.random.default_rng(seed).permutation(len(X))]
            X = torch.cat([X, self._X(done).unique(dim=0)])
            kept = ~avoided(X, finished, region)
            return X[kept] if kept.any() else X

        if len({tuple(row.x) for row in done}) < max(2, options["initial_sites"] // 2):
            # Too few results are in to trust a model, so the design goes on filling the box.
            X = pool()
            return X[torch.arange(q, device=X.device) % len(X)]
        acqf = self._goal.build(self._fit(done), self.bounds, options["maximize"], seed)
        proposal = self._goal.propose(Search(acqf, region, X_pending, seed=seed), q)
        if avoided(proposal.X, finished, region).any():
            safe = region.restricted_to(pool())
            proposal = self._goal.propose(Search(acqf, safe, X_pending, seed=seed), q)
        self._last_gain = float(proposal.value.exp())
        return proposal.X

    def _issue(self, q: int, source: str) -> list[Row]:
        """Record q more runs as pending: first the planned ones, then the model's."""
        rows = self._rows("planned", "pending", "done", "failed")
        told = {tuple(row.x) for row in rows if row.source == "tell" and row.status == "done"}
        planned = [row for row in rows if row.status == "planned"][:q]
        planned = [] if len(told) >= self._options["initial_sites"] else planned
        X = [row.x for row in planned]
        if len(X) < q:
            pending = [row for row in rows if row.status == "pending"]
            X += self._choose(q - len(X), rows, self._X(pending + planned)).tolist()
        with self._store.transaction(write=True) as table:
            for row in planned:
                table.remove(row)
            return [table.add(x, source) for x in X]

    def ask(self, q: int = 1) -> Tensor:
        """The next `q x d` settings to run. They count as pending until told or cancelled."""
        return self._X(self._issue(check_count("q", q, 1), "ask"))

    def _take_match(self, x: Tensor, rows: list[Row]) -> Row | None:
        if not rows:
            return None
        gap, nearest = ((self._X(rows) - x).abs() / self._region.width).amax(-1).min(0)
        return rows.pop(int(nearest)) if gap <= _MATCH else None

    def tell(self, X: ArrayLike, Y: ArrayLike | float) -> None:
        """Store `q x d` settings with their q responses, whether or not they were asked for.

        A response of NaN records a failed run. All rows are stored, or none.
        """
        X, Y = as_settings("X", X, self.bounds), as_double("Y", Y).detach()
        if Y.numel() != len(X) or Y.shape not in ((), (len(X),), (len(X), 1)):
            raise ValueError(
                f"Y has shape {tuple(Y.shape)}, but X has shape {tuple(X.shape)}. Pass one "
                "response per row."
            )
        outside = ((X - X.clamp(*self.bounds)).abs() > _MATCH * self._region.width).any(-1)
        if outside.any():
            warnings.warn(
                f"X is outside the campaign's bounds in {name_indices(outside)}. It is stored and "
                "fitted all the same; check its units.",
                stacklevel=2,
            )
        with self._store.transaction(write=True) as table:
            asked = [row for row in table.rows("pending") if row.source == "ask"]
            for x, y in zip(X, Y.flatten()):
                table.finish(
                    self._take_match(x, asked) or table.add(x.tolist(), "tell"), as_outcome(y)
                )

    def cancel(self, X: ArrayLike) -> None:
        """Withdraw `q x d` pending settings that will not be run."""
        with self._store.transaction(write=True) as table:
            pending = sorted(table.rows("pending"), key=lambda row: row.source != "ask")
            for x in as_settings("X", X, self.bounds):
                row = self._take_match(x, pending)
                if row is None:
                    raise ValueError(f"{x.tolist()} is not pending. Pass rows of pending().")
                table.remove(row)

    def run(
        self,
        simulate: Simulator,
        budget: int,
        executor: Executor | None = None,
        *,
        workers: int | None = None,
        max_failures: int = MAX_FAILURES,
        progress: bool = True,
    ) -> None:
        """Make runs until the file holds `budget` results. After a crash, call it again.

        Args:
            simulate: Takes a tensor of d values and returns a number. The global generators of
                Python, NumPy and torch give every run its own stream. For any other generator,
                give `simulate` a parameter named `seed`, which gets a number for each run.
            budget: The number of results, with those already stored and without failures.
            executor: Any `concurrent.futures.Executor`. By default, runs are made in this process.
            workers: How many runs to keep in flight. By default, the executor's size.
            max_failures: After this many failures in a row, stop with the last error.
            progress: Whether to show a bar on a terminal.
        """
        if not callable(simulate):
            raise TypeError(f"simulate is {simulate!r}. Pass a function of one setting.")
        if executor is None and workers not in (None, 1):
            raise ValueError(
                f"workers is {workers}, but there is no executor. Pass one, such as a "
                "ProcessPoolExecutor."
            )
        workers = count_workers(executor) if workers is None else check_count("workers", workers, 1)
        budget = check_count("budget", budget, 0)
        max_failures = check_count("max_failures", max_failures, 1)

        def describe() -> str:
            if self._model is None:
                return "initial design"
            sites = len(self._model.replicates.sites)
            return f"{sites} sites, {self._goal.criterion} gain {self._last_gain:.3g}"

        issue, device = partial(self._issue, source="run"), str(self.bounds.device)
        driver = Driver(self._store, issue, simulate, executor, device)
        start, hidden = min(len(self._rows("done")), budget), None if progress else True
        with (
            self._store.driving(),
            tqdm(total=budget, initial=start, unit="run", disable=hidden) as bar,
        ):
            driver.run(budget, workers, max_failures, bar, describe)
        if executor is not None:
            self._warn_of_shared_streams()

    def _warn_of_shared_streams(self) -> None:
        # Counts and rounded responses coincide by chance, so they are left out.
        runs = [(*row.x, row.y) for row in self._rows("done") if row.y and round(row.y, 8) != row.y]
        if len(set(runs)) < len(runs):
            warnings.warn(
                "Some replicates are identical. If the simulator is random, its workers share a "
                "generator: give it a parameter named seed, and build the generator from that.",
                RuntimeWarning,
                stacklevel=3,
            )

    def __repr__(self) -> str:
        with self._store.transaction() as table:
            counts = ", ".join(
                f"{table.count(status)} {status}" for status in ("done", "pending", "failed")
            )
        return f"Campaign({self._store.path.name!r}, {self._goal.criterion}: {counts})"
