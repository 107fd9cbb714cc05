"""One process's view of a campaign's file: its options as they stand, and the fits so far."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from botorch_hetgp.campaign.decisions.batches import Batch, from_design
from botorch_hetgp.campaign.decisions.fits import CampaignFits
from botorch_hetgp.campaign.store.file import Store
from botorch_hetgp.campaign.store.records import Records, Run, Setting
from botorch_hetgp.campaign.study.blocks import add_runs
from botorch_hetgp.campaign.study.options import Options
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.tables.cells import Level


class Session:
    """An open campaign.

    Attributes:
        store: The file.
        fits: The latest that were asked for.
        study: The options as of the last transaction.
    """

    def __init__(self, store: Store, device: torch.device | None) -> None:
        self.store, self._device = store, device
        with store.transaction() as records:
            self.study = self._study_of(records)
        self.fits = CampaignFits(self.study, [])

    def _study_of(self, records: Records) -> Study:
        options = Options(**records.options())
        return Study(options, self._device, records.candidates(options.candidates))

    @contextmanager
    def open(self, *, write: bool = False) -> Iterator[tuple[Study, Records]]:
        """A transaction, and the options as it finds them: another process may change them."""
        with self.store.transaction(write=write) as records:
            if Options(**records.options()) != self.study.options:
                self.study = self._study_of(records)
            yield self.study, records

    def read(self, *statuses: str) -> tuple[Study, list[Run]]:
        """The options, and the runs with these statuses or else all."""
        with self.open() as (study, records):
            return study, records.runs(*statuses)

    def refreshed(self, runs: list[Run] | None = None, *, afresh: bool = False) -> CampaignFits:
        """The fits to these runs, or else to those that the file holds now."""
        runs = self.read()[1] if runs is None else runs
        self.fits = CampaignFits(self.study, runs, None if afresh else self.fits)
        return self.fits

    def resumed(self) -> CampaignFits:
        """`refreshed`, from any fits that the last `ask` left in the file."""
        with self.open() as (_, records):
            self.refreshed(records.runs()).resume(records)
        return self.fits

    def _chosen(
        self, q: int, runs: list[Run], planned: dict[int, Setting]
    ) -> tuple[list[int], list[Setting]]:
        keys = from_design(self.study, planned, runs)[:q]
        return keys, Batch(self.refreshed(runs)).chosen(q, [planned[key] for key in keys])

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
            if source == "ask":
                self.fits.store(records)
            return add_runs(study, records, X, source, label)
