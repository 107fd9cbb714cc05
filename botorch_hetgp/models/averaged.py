"""A model, seen through the average over real use."""

from typing import Any, NoReturn

from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.kriging.averaged import averaged
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.models.interface import KrigingModel
from botorch_hetgp.models.posteriors import Normal, in_chunks, predict
from botorch_hetgp.response.scales import Response
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.space.use import RealUse


class AveragedModel(KrigingModel):
    """The average of a `model` as it is now, from its posterior, its scale and its reader.

    Attributes:
        kriging: The posterior of the average, in the units of Y.
    """

    def __init__(
        self, model: Model, kriging: Kriging, response: Response, reader: Reader, use: RealUse
    ) -> None:
        super().__init__()
        object.__setattr__(self, "model", model)  # A submodule would go into eval mode too.
        self.use, self._scale = use.for_model(reader), response
        self._reader, self.kriging = self.use.reader_of_answers(reader), self.average(kriging)
        self.eval()

    model: Model

    def average(self, kriging: Kriging) -> Kriging:
        """Of the model's posterior, or of one under other hyperparameters."""
        return averaged(kriging, self._scale, self.use)

    @property
    def reader(self) -> Reader:
        return self._reader

    @property
    def batch_shape(self) -> Any:
        return ()

    @property
    def _response(self) -> Response:
        return Response(self._scale.law)

    def _predict(self, X: Tensor, noise: bool | Tensor) -> tuple[Normal, float | None]:
        return predict(self.kriging, X, noise), self.kriging.df

    def _gp_noise(self, X: Tensor) -> Tensor:
        return in_chunks(lambda X: (self.kriging.at(X).noise,), X, len(self.kriging.basis))[0]

    def condition_on_observations(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UnsupportedError("No run measures an average. Condition the model itself.")
