"""One process's view of a campaign's file: its options as they stand, and the fits so far."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from botorch_hetgp.campaign.decisions.batches import Batch, from_design
from botorch_hetgp.campaign.decisions.fits import Fits
from botorch_hetgp.campaign.store.file import Store
from botorch_hetgp.campaign.store.records import Records, Run, Setting
from botorch_hetgp.campaign.study.blocks import add_runs
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.cells import Level


class Session:
    """Attributes:
    store: The file.
    fits: For the options as of the last transaction.
    """

    def __init__(self, store: Store, device: torch.device | None) -> None:
        self.store, self._device = store, device
        with store.transaction() as records:
            self.fits = self._fresh_fits(records)

    def _fresh_fits(self, records: Records) -> Fits:
        options = records.options()
        return Fits(Study(options, self._device, records.candidates(options["candidates"])))

    @contextmanager
    def open(self, *, write: bool = False) -> Iterator[tuple[Study, Records]]:
        """A transaction, and the options as it finds them: another process may change them."""
        with self.store.transaction(write=write) as records:
            if records.options() != self.fits.study.options:
                self.fits = self._fresh_fits(records)
            yield self.fits.study, records

    def read(self, *statuses: str) -> tuple[Study, list[Run]]:
        """The options, and the runs with these statuses or else all."""
        with self.open() as (study, records):
            return study, records.runs(*statuses)

    def _chosen(
        self, q: int, runs: list[Run], planned: dict[int, Setting]
    ) -> tuple[list[int], list[Setting]]:
        keys = from_design(self.fits.study, planned, runs)[:q]
        return keys, Batch(self.fits, runs).chosen(q, [planned[key] for key in keys])

    def issue(self, q: int, source: str, label: Level | None = None) -> list[Run]:
        """Record q more runs as pending: first the planned ones, then the model's."""
        with self.open() as (before, records):
            runs, planned, issued = records.runs(), records.planned(), records.last_issued()
        keys, X = self._chosen(q, runs, planned)
        with self.open(write=True) as (study, records):
            if study is not before or records.last_issued() != issued:
                # Another process was quicker. This time, the others wait.
                keys, X = self._chosen(q, records.runs(), records.planned())
            for key in keys:
                records.unplan(key)
            return add_runs(study, records, X, source, label)
