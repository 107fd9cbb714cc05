"""Keep an executor busy until the file holds enough results."""

import queue
import uuid
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial

import numpy as np
from tqdm import tqdm

from botorch_hetgp.campaign.store import Outcome, Row, Store
from botorch_hetgp.campaign.workers import Simulator, process_name, run_here, run_in_worker


class Driver:
    """One call of `Campaign.run`.

    Args:
        store: The file.
        issue: Records that many new runs as pending, and returns them.
        simulate: Makes one run.
        executor: None runs in this process.
        device: Of the settings that `simulate` gets.
    """

    def __init__(
        self,
        store: Store,
        issue: Callable[[int], list[Row]],
        simulate: Simulator,
        executor: Executor | None,
        device: str,
    ) -> None:
        self._store, self._issue, self._executor = store, issue, executor
        self._simulate, self._device = simulate, device
        self._token = uuid.uuid4().hex
        self._flying: set[Future[Outcome]] = set()
        self._arrivals: queue.SimpleQueue[tuple[Future[Outcome], Outcome | BaseException]] = (
            queue.SimpleQueue()
        )
        self._failures_in_a_row = 0

    def _submit(self, row: Row) -> None:
        seed = int(
            np.random.SeedSequence([self._store.options["seed"], row.id]).generate_state(1)[0]
        )
        arguments = (self._simulate, row.x, self._device, seed)
        if self._executor is None:
            future = run_here(*arguments)
        else:
            future = self._executor.submit(run_in_worker, *arguments, process_name(), self._token)
        self._flying.add(future)
        future.add_done_callback(partial(self._commit, row))

    def _commit(self, row: Row, future: Future[Outcome]) -> None:
        """This runs in the executor's thread, so a result is stored even during a fit."""
        try:
            outcome = future.result()
            with self._store.transaction(write=True) as table:
                table.finish(row, outcome)
        except BaseException as error:
            self._arrivals.put((future, error))
        else:
            self._arrivals.put((future, outcome))

    def _collect(self, max_failures: int) -> None:
        """Wait for a run to end, and take note of all that have."""
        while True:
            future, outcome = self._arrivals.get()
            self._flying.discard(future)
            if isinstance(outcome, KeyboardInterrupt | SystemExit):
                raise outcome
            if isinstance(outcome, BaseException):
                raise RuntimeError(
                    f"A run could not be made or stored ({outcome!r}). Nothing stored is lost: "
                    "mend the executor or the disk, and call run again."
                ) from outcome
            self._failures_in_a_row = 0 if outcome.error is None else self._failures_in_a_row + 1
            if self._failures_in_a_row >= max_failures:
                raise RuntimeError(
                    f"{max_failures} runs in a row failed. Mend the simulator and call run again. "
                    f"The last error was:\n{outcome.error}"
                )
            if self._arrivals.empty():
                return

    def run(
        self, budget: int, workers: int, max_failures: int, bar: tqdm, describe: Callable[[], str]
    ) -> None:
        """Runs that an earlier driver left in flight go first."""
        with self._store.transaction() as table:
            waiting = [row for row in table.rows("pending") if row.source == "run"]
        try:
            while True:
                with self._store.transaction() as table:
                    done = table.count("done")
                bar.set_postfix_str(describe(), refresh=False)
                bar.update(min(done, budget) - bar.n)
                # A run that was just stored counts twice here, which only delays its successor.
                free = min(workers, budget - done) - len(self._flying)
                if free > 0:
                    rows, waiting = (
                        (waiting[:free], waiting[free:]) if waiting else (self._issue(free), [])
                    )
                    for row in rows:
                        self._submit(row)
                    if len(rows) < free:
                        continue
                if not self._flying:
                    return
                self._collect(max_failures)
        finally:
            for future in self._flying:
                future.cancel()
