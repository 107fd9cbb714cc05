"""Keep an executor busy until the file holds enough results."""

import queue
import uuid
from collections.abc import Callable, Collection
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import suppress
from functools import partial

from botorch_hetgp.campaign.execution.workers import Job, process_name, run_here, run_in_worker
from botorch_hetgp.campaign.store.failures import SUSPECT
from botorch_hetgp.campaign.store.file import Store
from botorch_hetgp.campaign.store.records import Outcome, Records, Run

_KILLED = "The process that made this run died each time, so the setting is not issued again."

# While it waits, the driver counts the workers this often, since a cluster can grow.
_POLL_SECONDS = 1.0


def _fail_killers(records: Records) -> None:
    """Runs that crashed when they were alone fail, and so do their replicates that still wait."""
    waiting = [run for run in records.runs("pending") if run.source == "run"]
    deadly = [run.x for run in waiting if run.crashes > SUSPECT]
    for run in waiting:
        if run.x in deadly:
            records.update(run, run._replace(status="failed", error=_KILLED, crashes=SUSPECT + 1))


def _set_crashes(records: Records, number: int, crashes: int) -> None:
    if (run := records.run(number)).status == "pending":
        records.update(run, run._replace(crashes=crashes))


class Driver:
    """One call of `Campaign.run`.

    A run counts one more crash from the moment that it starts, in case the driver dies with it.
    Any orderly end takes that back.

    Args:
        store: The file.
        issue: Records that many new runs as pending, and returns them; or none, if there are
            enough.
        waiting: The runs that were issued but are not among those in flight, and may still be made.
        job: What a worker needs to make a run.
        executor: None runs in this process.
    """

    def __init__(
        self,
        store: Store,
        issue: Callable[[int], list[Run]],
        waiting: Callable[[Collection[int]], list[Run]],
        job: Callable[[Run], Job],
        executor: Executor | None,
    ) -> None:
        self._store, self._executor = store, executor
        self._issue, self._waiting, self._job = issue, waiting, job
        self._token = uuid.uuid4().hex
        self._flying: dict[int, Run] = {}
        self._futures: dict[int, Future[Outcome]] = {}
        self._arrivals: queue.SimpleQueue[tuple[Run, Outcome | BaseException]] = queue.SimpleQueue()
        self._failures_in_a_row = 0

    def _submit(self, run: Run) -> None:
        job = self._job(run)
        with self._store.transaction(write=True) as records:
            _set_crashes(records, run.id, run.crashes + 1)
        if self._executor is None:
            future = run_here(job)
        else:
            future = self._executor.submit(
                run_in_worker, job, process_name(), self._token, run.crashes
            )
        self._futures[run.id] = future
        future.add_done_callback(partial(self._commit, run))

    def _commit(self, run: Run, future: Future[Outcome]) -> None:
        """This runs in the executor's thread, so a result is stored even during a fit."""
        try:
            # Dask has tried such a run on several workers, but its neighbours went with it.
            killed = type(future.exception()).__name__ == "KilledWorker"
            outcome = Outcome({}, _KILLED) if killed else future.result()
            with self._store.transaction(write=True) as records:
                if killed:
                    _set_crashes(records, run.id, max(run.crashes + 1, SUSPECT))
                    _fail_killers(records)
                else:
                    records.finish(run.id, outcome)
        except BaseException as error:
            self._arrivals.put((run, error))
        else:
            self._arrivals.put((run, outcome))

    def _collect(self, max_failures: int) -> None:
        """Wait a while for a run to end, and take note of all that have."""
        with suppress(queue.Empty):
            run, outcome = self._arrivals.get(timeout=_POLL_SECONDS)
            while True:
                self._note(run, outcome, max_failures)
                run, outcome = self._arrivals.get_nowait()

    def _note(self, run: Run, outcome: Outcome | BaseException, max_failures: int) -> None:
        if isinstance(outcome, KeyboardInterrupt | SystemExit | BrokenExecutor):
            raise outcome
        if isinstance(outcome, BaseException):
            raise RuntimeError(
                f"A run could not be made or stored ({outcome!r}). Nothing stored is lost: "
                "mend the executor or the disk, and call run again."
            ) from outcome
        del self._flying[run.id], self._futures[run.id]
        if outcome.error == _KILLED and run.crashes < SUSPECT:
            return  # It is made again, alone.
        self._failures_in_a_row = 0 if outcome.error is None else self._failures_in_a_row + 1
        if self._failures_in_a_row >= max_failures:
            raise RuntimeError(
                f"{max_failures} runs in a row failed. Mend the simulator and call run again. "
                f"The last error was:\n{outcome.error}"
            )

    def _next(self, free: int) -> list[Run]:
        """Up to `free` runs. Those that an earlier driver left go first, and suspects go alone."""
        left = self._waiting(self._flying)
        suspects = [run for run in [*self._flying.values(), *left] if run.crashes >= SUSPECT]
        if suspects:
            return [] if self._flying else suspects[:1]
        return left[:free] or self._issue(free)

    def _drive(
        self,
        budget: int,
        workers: Callable[[], int],
        max_failures: int,
        show: Callable[[int], None],
    ) -> None:
        while True:
            with self._store.transaction() as records:
                done = records.count("done")
            show(min(done, budget))
            # A run that was just stored counts twice here, which only delays its successor.
            free = min(workers(), budget - done) - len(self._flying)
            runs = self._next(free) if free > 0 else []
            self._flying |= {run.id: run for run in runs}
            for run in runs:
                self._submit(run)
            if not self._flying:
                return
            if not 0 < len(runs) < free:
                self._collect(max_failures)

    def _stop(self, error: BaseException) -> None:
        """Cancel the runs in flight, and record whether a crash has ended them."""
        for future in self._futures.values():
            future.cancel()
        if isinstance(error, SystemExit) and self._executor is None:
            return  # The simulator may have ended its own process.
        with self._store.transaction(write=True) as records:
            for run in self._flying.values():
                crashed = isinstance(error, BrokenExecutor) and run.id in self._futures
                crashes = max(run.crashes + 1, SUSPECT) if crashed else run.crashes
                _set_crashes(records, run.id, crashes)
            _fail_killers(records)

    def run(
        self,
        budget: int,
        workers: Callable[[], int],
        max_failures: int,
        show: Callable[[int], None],
    ) -> None:
        """`workers` counts the executor's, and `show` gets the number of results."""
        self._store.upgrade()
        with self._store.driving():
            with self._store.transaction(write=True) as records:
                _fail_killers(records)
            try:
                self._drive(budget, workers, max_failures, show)
            except BaseException as error:
                self._stop(error)
                if not isinstance(error, BrokenExecutor):
                    raise
                raise RuntimeError(
                    f"A worker died, which broke the executor ({error!r}). Nothing stored is lost: "
                    "call run again with a new executor. It makes the runs that were in flight one "
                    "at a time, and any that kills its worker again counts as failed."
                ) from error
