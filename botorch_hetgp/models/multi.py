"""The heteroskedastic GP for several outputs."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, cast

import pandas as pd
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor
from tqdm import tqdm

from botorch_hetgp.alerts import QUIET_SECONDS
from botorch_hetgp.checks import ArrayLike, as_choice, as_flag, check_count, is_flag
from botorch_hetgp.devices import Movable
from botorch_hetgp.fitting.entry import Fittable, update_hetgp
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.kriging.algebra import Algebra
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.hetgp import HetGP
from botorch_hetgp.models.multi_posterior import MultiAlgebra, MultiPosterior
from botorch_hetgp.models.multi_runs import (
    MultiRuns,
    by_column,
    output_names,
    read_outputs,
    read_variances,
)
from botorch_hetgp.models.reduction import Reduction
from botorch_hetgp.modes import outside_inference
from botorch_hetgp.replicates import Replicates
from botorch_hetgp.response.columns import Responses
from botorch_hetgp.response.naming import Between, as_response
from botorch_hetgp.response.scales import Moments
from botorch_hetgp.runs import Runs
from botorch_hetgp.space.alignment import Bounds, read_box
from botorch_hetgp.space.box import enclosing_box
from botorch_hetgp.space.kinds import Kinds
from botorch_hetgp.space.named import Space
from botorch_hetgp.space.reader import Reader, Triple, first_runs, warn_if_reordered
from botorch_hetgp.tables.frames import as_table


class MultiOptions(NamedTuple):
    """The space by which tables are read, and then the constructor's keywords as plain values."""

    space: Space | None
    bounds: list[list[float]] | None
    response: list[str]
    kernel: str
    ard: bool
    warp: bool
    components: int | None


def _response_names(response: Any, names: Sequence[str]) -> list[str]:
    if isinstance(response, Mapping):
        given = by_column("response", response, names)
        response = [given.get(k, "identity") for k in range(len(names))]
    if not isinstance(response, list | tuple):
        return [as_response(response)] * len(names)
    if len(response) != len(names):
        raise ValueError(
            f"response has {len(response)} entries, but there are {len(names)} outputs. Pass one "
            "for all, one for each, or a mapping from their names."
        )
    return [as_response(each) for each in response]


class MultiHetGP(Movable, Model, Fittable):
    """Two to a few thousand outputs that every run gives, such as a time series.

    Up to 32 outputs each have a `HetGP`. More share up to 32 principal components, which each have
    one. The outputs of one run are correlated as their leave-one-out residuals are.

    Example:
        >>> model = fit_hetgp(MultiHetGP(X, Y, bounds=space, response="sqrt"))
        >>> model.predict(new)["mean"]

    Args:
        train_X: `N x d` settings, one row per run.
        train_Y: `N x m` outputs, or a table that names them. In a mapping, an `N x k` array under
            `"cases"` gives the outputs `cases_1` to `cases_k`.
        train_Yvar: Their known variances, in the same form.
        bounds: As for `HetGP`, and so are `kernel`, `ard` and `warp`.
        response: As for `HetGP`: one for all outputs, a list, or a mapping from their names.
        components: So many principal components are fitted, however many outputs there are.

    Attributes:
        names: Of the outputs.
    """

    _supports_cache_root = False
    _supports_batched_models = False
    has_several_outputs = True
    runs: MultiRuns  # type: ignore[assignment]

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: Any,
        train_Yvar: Any = None,
        *,
        bounds: Bounds | None = None,
        response: str | Between | Sequence[Any] | Mapping[str, Any] = "identity",
        kernel: str = "matern52",
        ard: bool = True,
        warp: bool = True,
        components: int | None = None,
    ) -> None:
        super().__init__()
        warn_if_reordered(train_X, train_Y)
        self.names = output_names(train_Y)
        Y = read_outputs("train_Y", train_Y, self.names)
        declared = bounds if isinstance(bounds, Space) else None
        (X, _, _), space = first_runs(train_X, Y[:, :1], None, declared)
        box = declared.box if declared else None
        if bounds is not None and declared is None:
            box = read_box(bounds, Reader(X, space)).tolist()
        self.options = MultiOptions(
            space,
            box,
            _response_names(response, self.names),
            as_choice("kernel", kernel, [*FAMILIES, "auto"]),
            as_flag("ard", ard),
            as_flag("warp", warp),
            None if components is None else check_count("components", components, 1),
        )
        self.runs = MultiRuns(X, *self._checked("train_Y", Y.to(X), train_Yvar))
        self.use_reduction(self._reduction_of_runs())

    @classmethod
    def wrapping(cls, model: ReplicatedModel) -> "MultiHetGP":
        """A model of one output in this form. It is its only factor."""
        X, response = model.runs.X, model.options.response
        other = cls(X, {"y": model.runs.y}, bounds=model.space or model.bounds, response=response)
        other._set(Reduction.identity(X), [model])
        return other

    def _checked(self, name: str, Y: Tensor, Yvar: Any) -> tuple[Tensor, Tensor | None]:
        Responses.named(self.options.response, Y).check(name, Y, self.names)
        return Y, read_variances(f"{name}var", Yvar, self.names, Y)

    def _reduction_of_runs(self) -> Reduction:
        X, options = self.runs.X, self.options
        Z = Responses.named(options.response, X).to_gp(self.runs.Y)
        runs = Runs.of(X, Z[:, :1], None).replicates
        kinds = Kinds() if options.space is None else options.space.kinds(X)
        scaled = kinds.linearize(X) / kinds.width(enclosing_box(X))
        return Reduction.of(Z, scaled, runs, options.components)

    def _factor_runs(self, reduction: Reduction, runs: MultiRuns) -> list[Triple]:
        responses, variance = Responses.named(self.options.response, runs.X), runs.variance
        variance = None if variance is None else responses.gp_variance(runs.Y, variance)
        values, variance = reduction.factors(responses.to_gp(runs.Y), variance)
        return [
            (runs.X, values[:, k, None], None if variance is None else variance[:, k, None])
            for k in range(values.shape[1])
        ]

    def _new_models(self, reduction: Reduction) -> list[ReplicatedModel]:
        options, models = self.options, list[ReplicatedModel]()
        for runs in self._factor_runs(reduction, self.runs):
            own: dict[str, Any] = {"kernel": options.kernel, "ard": options.ard}
            models.append(HetGP(*runs, bounds=options.bounds, warp=options.warp, **own))
            if options.space is not None:
                models[-1].restore_space(options.space)
        return models

    def use_reduction(self, reduction: Reduction) -> None:
        """Give each of its factors a model that is not fitted yet."""
        self._set(reduction, self._new_models(reduction))

    def _set(self, reduction: Reduction, models: Sequence[ReplicatedModel]) -> None:
        self.reduction, self.factors = reduction, torch.nn.ModuleList(models)
        self._cache: tuple[list[Algebra], MultiAlgebra] | None = None

    def _with_runs(self, runs: MultiRuns) -> Self:
        other = copy.copy(self)
        other._modules, other.runs = dict(self._modules), runs
        return other

    def on_runs(self, rows: Tensor) -> Self:
        """A model of some of the runs, which is not fitted yet."""
        other = self._with_runs(self.runs.select(rows))
        other.use_reduction(other._reduction_of_runs())
        return other

    @property
    def models(self) -> list[ReplicatedModel]:
        """That of each factor."""
        return cast(list[ReplicatedModel], list(self.factors))

    @property
    def reader(self) -> Reader:
        return self.models[0].reader

    @property
    def replicates(self) -> Replicates:
        """The runs grouped by site. The responses there are those of the first factor."""
        return self.models[0].replicates

    @property
    def space(self) -> Space | None:
        """As for `HetGP`."""
        return self.models[0].space

    @property
    def bounds(self) -> Tensor:
        """As for `HetGP`."""
        return self.models[0].bounds

    @property
    def num_outputs(self) -> int:
        return len(self.names)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    @property
    def algebra(self) -> MultiAlgebra:
        """The posterior as plain tensors. It is rebuilt whenever that of a factor has changed."""
        own = [model.algebra for model in self.models]
        if self._cache is None or any(a is not b for a, b in zip(own, self._cache[0])):
            with torch.inference_mode(False), torch.no_grad():
                self._cache = own, MultiAlgebra.of(own, self.reduction, self.options.response)
        return self._cache[1]

    def read_runs(self, X: ArrayLike, Y: Any, Yvar: Any) -> Triple:
        warn_if_reordered(X, Y)
        Y = read_outputs("Y", Y, self.names)
        X, _, _ = self.reader.runs(X, Y[:, :1])
        return X, *self._checked("Y", Y.to(X), Yvar)

    def refit(self, *, warm: bool, max_iterations: int, progress: bool) -> None:
        # Principal components turn with every run, so their old fits are no start.
        reduction = self._reduction_of_runs()
        warm = warm and torch.equal(reduction.loadings != 0, self.reduction.loadings != 0)
        if warm := warm and not reduction.mixes:
            reduction, models = self.reduction, [each.with_runs(each.runs) for each in self.models]
        else:
            models = self._new_models(reduction)
        hidden = None if progress else True
        for model in tqdm(models, "MultiHetGP", leave=False, disable=hidden, delay=QUIET_SECONDS):
            model.refit(warm=warm, max_iterations=max_iterations, progress=False)
        self._set(reduction, models)
        self.eval()

    def needs_refit(self, added: int) -> bool:
        return any(model.needs_refit(added) for model in self.models)

    @outside_inference
    def extended(
        self, X: Tensor, Y: Tensor, Yvar: Tensor | None, *, update_algebra: bool, labels: Any = None
    ) -> Self:
        other = self._with_runs(self.runs.extended(X, Y, Yvar))
        added = zip(self.models, self._factor_runs(self.reduction, MultiRuns(X, Y, Yvar)))
        other._set(
            self.reduction,
            [model.extended(*runs, update_algebra=update_algebra) for model, runs in added],
        )
        return other

    def condition_on_observations(  # type: ignore[override]
        self, X: ArrayLike, Y: Any, noise: Any = None
    ) -> Self:
        """`update_hetgp` without a refit, for `q x d` settings and `q x m` outputs."""
        return update_hetgp(self, X, Y, noise, refit=False)

    def posterior(
        self,
        X: ArrayLike,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior of the mean responses at `... x q x d` points, or of new runs.

        Args:
            X: The points, or a table of them.
            output_indices: The places of the outputs to keep. By default, all.
            observation_noise: True adds the noise of one run at each point. A `... x q x m` tensor
                adds those variances.
            posterior_transform: Applied to the result.
        """
        X, algebra = self.reader.points("X", X), self.algebra
        if output_indices is not None:
            responses = [self.options.response[k] for k in output_indices]
            algebra = algebra.select(list(output_indices), responses)
        if isinstance(observation_noise, Tensor) and not is_flag(observation_noise):
            noise: bool | Tensor = observation_noise.to(X)
        else:
            noise = bool(observation_noise)
        posterior = MultiPosterior(algebra, X, noise)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def _moments(self, X: Tensor) -> Moments:
        algebra = self.algebra
        return algebra.in_units(algebra.on_gp_scale(algebra.factors(X)))

    def noise_variance(self, X: ArrayLike) -> Tensor:
        """The variance of each output in one run at `... x q x d` points, as `... x q x m`."""
        return self._moments(self.reader.points("X", X)).noise

    @torch.no_grad()
    def predict(self, X: ArrayLike) -> pd.DataFrame:
        """As for `HetGP`, with a column for each output under `mean`, `sd` and `noise_sd`."""
        table = as_table("X", X, self.reader.names)
        mean, variance, noise = self._moments(self.reader.settings("X", X))
        values = torch.cat([mean, variance.sqrt(), noise.sqrt()], -1).cpu().numpy()
        columns = pd.MultiIndex.from_product([["mean", "sd", "noise_sd"], self.names])
        return pd.DataFrame(values, None if table is None else table.index, columns)

    def _template(self) -> Tensor:
        return self.runs.X

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cache": None}

    def __repr__(self) -> str:
        runs, count = self.replicates, len(self.models)
        how = f"through {count} principal components" if self.reduction.mixes else "each by itself"
        state = "" if all(int(model.runs_at_fit) for model in self.models) else ", not fitted"
        return (
            f"MultiHetGP: {len(runs.index):,} runs at {len(runs.sites):,} sites, "
            f"{self.num_outputs:,} outputs {how}{state}"
        )
