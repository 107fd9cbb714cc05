"""One call of `Campaign.run`: its checks, when it issues runs, and its progress bar."""

import sys
from collections.abc import Collection
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any

from tqdm import tqdm

from botorch_hetgp.campaign.decisions.session import Session
from botorch_hetgp.campaign.decisions.stopping import as_tolerance, is_enough
from botorch_hetgp.campaign.execution.driver import Driver
from botorch_hetgp.campaign.execution.program import Program
from botorch_hetgp.campaign.execution.workers import (
    Job,
    Simulator,
    check_shared_seeds,
    check_simulator,
    warn_of_shared_streams,
    worker_counter,
)
from botorch_hetgp.campaign.store.records import Run, having
from botorch_hetgp.campaign.study.blocks import SEED, SEED_GROUP, new_labels, seed_of
from botorch_hetgp.checks import check_count
from botorch_hetgp.tables.frames import setting_of


class Running:
    """The arguments are those of `Campaign.run`."""

    def __init__(
        self, session: Session, simulate: Simulator, budget: int, stop_within: float | None
    ) -> None:
        study, runs = session.read()
        names = study.reader.space.names if study.reader.space else None
        if isinstance(simulate, Program):
            simulate.check(names)
        check_simulator(simulate, names)
        self._session = session
        self._simulate = simulate
        self._budget = check_count("budget", budget, 0)
        self._within = None if stop_within is None else as_tolerance(study.goal, stop_within)
        self._label = new_labels(study, runs, [[]])[0] if study.block not in (None, SEED) else None

    def _may_stop(self, runs: list[Run], within: float) -> bool:
        """Updated fits differ a little from the fresh ones of a later `status`, so both count."""
        session = self._session
        return all(is_enough(session.refreshed(runs, afresh=a), within) for a in (False, True))

    def _issue(self, q: int) -> list[Run]:
        session = self._session
        with session.open() as (study, records):
            done, planned = records.count("done"), len(records.planned())
            room = self._budget - done - records.count("pending")
        if self._within is not None and self._may_stop(session.read()[1], self._within):
            return []
        wave = study.goal.wave(len(study.space), done)
        wave = min(wave, planned or wave)
        if study.block == SEED:
            wave = max(SEED_GROUP, study.options.initial_sites)
        return session.issue(max(q, min(room, wave)), "run", self._label)[:q]

    def _waiting(self, in_flight: Collection[int]) -> list[Run]:
        """The runs that wait to be made. Any that a change has ruled out since is cancelled."""
        study, pending = self._session.read("pending")
        left = [run for run in pending if run.source == "run" and run.id not in in_flight]
        if barred := study.disallowed(left):
            with self._session.open(write=True) as (_, records):
                for run in having([records.run(each.id) for each in barred], "pending"):
                    records.update(run, run._replace(status="cancelled"))
        return [run for run in left if run not in barred]

    def _job(self, run: Run) -> Job:
        study = self._session.study
        setting: Any = run.x
        if study.reader.space is not None:
            setting = setting_of(study.space.to_frame([run.x]))
        device = str(study.region.bounds.device)
        seed, lists = seed_of(study, run), study.options.lists
        return Job(self._simulate, setting, device, study.outputs, seed, lists)

    def _stored(self) -> int:
        with self._session.open() as (_, records):
            return records.count("done")

    def drive(
        self, executor: Executor | None, workers: int | None, max_failures: int, progress: bool
    ) -> None:
        """Until the budget is spent, or little enough is left."""
        session, budget = self._session, self._budget
        max_failures = check_count("max_failures", max_failures, 1)
        if session.study.block == SEED:
            check_shared_seeds(self._simulate, executor)

        def show(count: int) -> None:
            sites = session.fits.sites()
            bar.set_postfix_str(f"{sites} sites" if sites else "first design", refresh=False)
            bar.update(count - bar.n)

        try:
            with ExitStack() as stack:
                if isinstance(self._simulate, Program):
                    count = 1 if workers is None else check_count("workers", workers, 1)
                    threads = None if executor else ThreadPoolExecutor(count)
                    stack.enter_context(self._simulate.watched(threads))
                    executor = executor or threads
                size, hidden = worker_counter(executor, workers), None if progress else True
                start = min(self._stored(), budget)
                bar = stack.enter_context(
                    tqdm(total=budget, initial=start, unit="run", disable=hidden)
                )
                Driver(session.store, self._issue, self._waiting, self._job, executor).run(
                    budget, size, max_failures, show
                )
        except KeyboardInterrupt:
            line = (
                f"Stopped with {self._stored()} of {budget} results stored. To resume, run "
                f"{str(session.store.path)!r} again with the same arguments."
            )
            # The exception shows only once the executor has shut down, which can take a whole run.
            print(line, file=sys.stderr)
            raise KeyboardInterrupt(line) from None
        if executor is not None:
            study, done = session.read("done")
            warn_of_shared_streams(done, study.outputs[0])
