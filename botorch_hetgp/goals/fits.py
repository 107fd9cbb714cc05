"""What the runs so far have shown, in the form in which a goal asks for it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any, TypeVar

from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.decision_model import DecisionModel
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.multi import MultiHetGP
from botorch_hetgp.optim.recommendation import Confirmation
from botorch_hetgp.optim.success import SuccessModel
from botorch_hetgp.space.region import Region

T = TypeVar("T")


class Fits(ABC):
    """A campaign and Ax each have their own. Each fit is made when first asked for, and once.

    Attributes:
        averaged: The bounds or the region over which a criterion should average.
        deterministic: The names of the outputs that are known without any run.
    """

    def __init__(self, averaged: Any, deterministic: Collection[str] = ()) -> None:
        self.averaged, self.deterministic = averaged, deterministic
        self._made: dict[Hashable, Any] = {}

    @abstractmethod
    def model(self, output: str) -> ReplicatedModel:
        """The fit of an output."""

    def joint(self, outputs: Sequence[str]) -> MultiHetGP:
        """The fit of several outputs together."""
        raise NotImplementedError

    @abstractmethod
    def success(self) -> SuccessModel | None:
        """The model of where runs succeed, if any has failed."""

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gives, which is kept under `key` for as long as the results stay the same."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def decision_model(
        self, model: Model, key: Hashable, fit: Callable[[], DecisionModel]
    ) -> DecisionModel:
        """What `fit` makes of a `model`, once for each `key`."""
        return self.once(key, fit)

    def likely(self, region: Region, share: float) -> Region:
        """Where in `region` the chance of success is at least this share of the usual one."""
        if (success := self.success()) is None:
            return region
        return self.once((region, share), lambda: success.narrowed(region, share))

    def confirmation(self) -> tuple[Confirmation, bool] | None:
        """What any confirming runs have shown, and whether the latest result is one of theirs."""
        return None

    def when_finished(self, X: Tensor) -> Tensor:
        """Settings as they would be once their runs had finished, if an input counts progress."""
        return X
