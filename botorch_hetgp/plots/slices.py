"""The slice of the inputs that a figure shows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.plots.canvas import host, outlined, thinned
from botorch_hetgp.plots.labels import room, text_style, wrap_labels, wrapped
from botorch_hetgp.plots.relevance import Relevance
from botorch_hetgp.plots.scales import plain_log_ticks, scale_axis, spread_scale
from botorch_hetgp.replicates import Replicates
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.grid import ROUNDING
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.space.region import Region
from botorch_hetgp.tables.frames import input_names

Inputs = Sequence[int | str] | None
At = ArrayLike | Mapping[Any, Any] | None

# The points along a line, and along each side of a plane.
_ON_LINE, _ON_SIDE = 400, 70

# Around its index, a level is drawn as a bar on a line, with a gap after it, or as a strip.
_BAR, _STRIP = [-0.3, 0.3, np.nan], [-0.499, 0.499]

# The middle of a constrained region is the mean of this many settings.
_FOR_MIDDLE = 256

# Beyond this many sites their marks shrink, so that the surface still shows.
_ROOMY = 150


class Slice:
    """A line or a plane through a region, and a grid of points on it.

    Inputs that are not shown stay at `at`, but those of an equality give way to the shown ones.

    Attributes:
        inputs: The one or two inputs that vary.
        ticks: The grid's places along each of them.
        X: The grid, `m x d`.
    """

    def __init__(
        self,
        bounds: Bounds,
        reader: Reader | None,
        inputs: Inputs,
        at: At,
        names: Sequence[str] | None,
        relevance: Relevance | None = None,
    ) -> None:
        self.region = region = Region(bounds, reader)
        self.names = input_names(names, region.reader.names)
        constraints, box = region.constraints, region.bounds
        self._equal = constraints.low == constraints.high
        varying = (box[1] > box[0]).nonzero().flatten().tolist()
        free = self._independent(varying)
        inputs = [inputs] if isinstance(inputs, str) else inputs
        chosen = free[:2] if inputs is None else inputs
        if inputs is None and relevance is not None and len(free) > 2:
            scores = relevance(region).tolist()
            chosen = sorted(self._independent(sorted(varying, key=lambda k: -scores[k]))[:2])
        self.inputs = [region.reader.index("inputs", key) for key in chosen]
        if len(chosen) not in (1, 2) or self._independent(self.inputs) != self.inputs:
            raise ValueError(
                f"inputs is {list(chosen)}. Pass one or two distinct inputs that vary within the "
                "bounds, and that no equality fixes."
            )
        self.at = self._setting(at)
        self.is_line, self.is_whole = len(self.inputs) == 1, len(self.inputs) == len(free)
        self.ticks, values = zip(*map(self._along, self.inputs))
        X = self.at.repeat(int(np.prod([len(each) for each in values])), 1)
        X[:, self.inputs] = torch.cartesian_prod(*values).view(len(X), -1)
        self.X, self._allowed = self._within_constraints(region.conditions(X))

    def _independent(self, inputs: list[int]) -> list[int]:
        """Those of `inputs` that can still vary once the earlier ones are set."""
        box = host(self.region.bounds)
        eye, kept = np.eye(box.shape[1]), []
        known = np.r_[host(self.region.constraints.matrix[self._equal]), eye[box[0] == box[1]]]
        for k in inputs:
            known, before = np.r_[known, eye[k : k + 1]], known
            if not len(before) or np.linalg.matrix_rank(known) > np.linalg.matrix_rank(before):
                kept.append(k)
        return kept

    def _setting(self, at: At) -> Tensor:
        region = self.region
        if at is not None and not isinstance(at, Mapping):
            return region.reader.settings("at", at)[0]
        middle = region.kinds.lerp(region.bounds[0], region.bounds[1], 0.5)
        if len(region.constraints):
            middle = region.spread(_FOR_MIDDLE, 0).mean(0).where(region.constraints.tied, middle)
        middle = region.settle(middle)
        if region.is_barred(middle):
            allowed = region.sample(_FOR_MIDDLE, 0)
            middle = allowed[region.closest(middle[None], allowed)[1]][0].clone()
        for key, given in (at or {}).items():
            index, middle[index] = region.reader.value("at", key, given)
        return middle

    def _along(self, index: int) -> tuple[np.ndarray, Tensor]:
        """The places on the axis of an input, and its values at them."""
        grid, box = self.region.grid, self.region.bounds
        if self.region.kinds.is_choice(box)[index]:
            counts = torch.arange(int(grid.top[index]) + 1, device=box.device).unsqueeze(-1)
            levels = grid.values(grid.top.minimum(counts))[:, index]
            offsets = _BAR if self.is_line else _STRIP
            return np.add.outer(host(levels), offsets).ravel(), levels.repeat_interleave(
                len(offsets)
            )
        shares = box.new_tensor(np.linspace(0, 1, _ON_LINE if self.is_line else _ON_SIDE))
        values = self.region.kinds.lerp(box[0], box[1], shares.unsqueeze(-1))[:, index]
        return host(values), values

    def _within_constraints(self, X: Tensor) -> tuple[Tensor, np.ndarray]:
        """`X` moved onto the equalities, and which rows are then allowed. The rest become `at`."""
        constraints, (lower, upper) = self.region.constraints, self.region.bounds
        matrix, reach = constraints.matrix[self._equal], upper - lower
        reach[self.inputs] = 0.0
        gaps = constraints.low[self._equal] - X @ matrix.mT
        X = X + gaps @ torch.linalg.pinv(matrix * reach).mT * reach
        self._moving = (matrix.any(0) & (reach > 0)).tolist()
        outside = ((X - X.clamp(lower, upper)).abs() > ROUNDING * reach) & X.new_tensor(
            self._moving
        ).bool()
        allowed = constraints.hold(X) & ~outside.any(-1) & ~self.region.is_barred(X)
        if not allowed.any():
            raise ValueError("No setting on this slice meets the constraints. Pass another at.")
        return X.where(allowed.unsqueeze(-1), self.at), host(allowed)

    def shaped(self, values: Tensor) -> np.ndarray:
        """Values at `X`, as `plot` or `contourf` takes them: NaN beyond the constraints."""
        shown = np.where(self._allowed, host(values).ravel(), np.nan)
        return shown.reshape([len(ticks) for ticks in self.ticks]).T

    def project(self, X: Tensor) -> np.ndarray:
        """The shown coordinates of `m x d` settings, one input per row."""
        return host(X[:, self.inputs]).T

    def scale(self, ax: Axes, margin: float = 0.02) -> None:
        """Name, scale and limit the axes of the shown inputs."""
        for axis, index, ticks in zip((ax.xaxis, ax.yaxis), self.inputs, self.ticks):
            scale_axis(axis, self.region.reader.space, index)
            scale = axis.get_transform()
            low, high = scale.transform([np.nanmin(ticks), np.nanmax(ticks)])
            ends = scale.inverted().transform(
                np.array([low, high]) + margin * (high - low) * np.array([-1, 1])
            )
            ax.set(**{f"{axis.axis_name}lim": tuple(ends)})  # type: ignore[attr-defined]
            axis.set_label_text(self.names[index])
            if axis.get_scale() == "log":
                plain_log_ticks(axis)

    def caption(self, width: int) -> str:
        """Where the other inputs are held, in lines of about `width` characters."""
        (values,) = self.region.reader.frame(self.at.unsqueeze(0)).itertuples(index=False)
        held = [
            f"{name} = {value:.3g}" if isinstance(value, float) else f"{name} = {value}"
            for k, (name, value) in enumerate(zip(self.names, values))
            if k not in self.inputs and not self._moving[k]
        ]
        lines = ["at " + held[0]] if held else []
        for each in held[1:]:
            lines[-1] += (
                f", {each}" if len(lines[-1].split("\n")[-1] + each) + 3 <= width else f",\n{each}"
            )
        if moving := [name for name, moves in zip(self.names, self._moving) if moves]:
            lines.append(f"with {', '.join(moving)} as the constraints require")
        return wrapped("\n".join(lines), width)

    def label(
        self, ax: Axes, y_name: str | None = None, margin: float = 0.02, *, caption: bool = True
    ) -> None:
        """Name and limit the axes, and with `caption` say where the other inputs are held."""
        self.scale(ax, margin)
        if caption and (text := self.caption(room(ax, 0))):
            ax.set_xlabel(f"{self.names[self.inputs[0]]}\n{text}")
        if self.is_line:
            ax.set_ylabel(y_name or "")
        wrap_labels(ax)

    def colour(
        self,
        ax: Axes,
        values: Tensor,
        name: str,
        *,
        spread: bool = False,
        caption: bool = True,
        **style: Any,
    ) -> None:
        """Fill a plane, with a colour bar. A `spread` is a standard deviation."""
        shown = self.shaped(values)
        style = (spread_scale(shown) if spread else {"levels": 14}) | style
        bar = ax.figure.colorbar(ax.contourf(*self.ticks, shown, **style), ax=ax)
        name = wrapped(name, room(ax, 1))
        bar.set_label(name, **text_style(name))
        if "norm" in style:
            plain_log_ticks(bar.ax.yaxis)
        self.label(ax, margin=0.0, caption=caption)

    def outline(self, ax: Axes, shown: np.ndarray, levels: Sequence[float], **style: Any) -> None:
        """Draw contours of `shaped` values, but none between two strips of a `Choice`."""
        ticks, is_choice = list(self.ticks), self.region.kinds.is_choice(self.region.bounds)
        for k, index in enumerate(self.inputs):
            if is_choice[index]:
                gaps = np.arange(len(_STRIP), len(ticks[k]), len(_STRIP))
                ticks[k] = np.insert(ticks[k], gaps, (ticks[k][gaps - 1] + ticks[k][gaps]) / 2)
                shown = np.insert(shown, gaps, np.nan, axis=1 - k)
        ax.contour(*ticks, shown, levels, **style)

    def draw_sites(self, ax: Axes, replicates: Replicates, label: str | None = None) -> None:
        """Mark the sites on a plane, with an area that grows with their runs."""
        shown = thinned(len(replicates.sites))
        counts = host(replicates.counts)[shown]
        size = (8 + 60 * (counts - 1) / max(counts.max() - 1, 8)) * min(1, _ROOMY / len(counts))
        label = label or ("sites" if self.is_whole else "sites, projected")
        label += f", 1 in {shown.step}" * (shown.step > 1)
        outlined(ax, *self.project(replicates.sites[shown]), s=size, c="white", label=label)
