"""Save and load models. `docs/formats.md` describes the file."""

import contextlib
import hashlib
import json
import os
import uuid
import warnings
from pathlib import Path
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from botorch_hetgp.blocks import Blocks
from botorch_hetgp.fitting.components.user_module import Units, UserModule
from botorch_hetgp.fitting.entry import check_member
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.block_report import BlockWarning
from botorch_hetgp.models.hetgp import HetGP
from botorch_hetgp.models.homgp import HomGP
from botorch_hetgp.models.multi import MultiHetGP
from botorch_hetgp.models.reduction import Reduction
from botorch_hetgp.models.stochastic_kriging import StochasticKriging
from botorch_hetgp.models.student import HetTP, HomTP
from botorch_hetgp.runs import Runs
from botorch_hetgp.space.kinds import Kinds
from botorch_hetgp.space.named import Space

FORMAT = "botorch-hetgp model"
VERSION = 4

_CLASSES: dict[str, Any] = {
    cls.__name__: cls for cls in (HetGP, HomGP, HetTP, HomTP, StochasticKriging, MultiHetGP)
}

# A file keeps what each of the user's modules gives at this many sites. Another machine repeats
# that to this share, and a module with other options does not.
_PROBES, _TOLERANCE = 8, 1e-6


class _Mismatch(Exception):
    """The user's modules are not those that a file needs."""


def _checksum(contents: dict[str, Any]) -> str:
    """Torch does not check the bytes of tensors, so a damaged file would load in silence."""

    def digest(tensor: Tensor) -> list[Any]:
        return [tensor.shape, hashlib.sha256(tensor.numpy().astype("<f8").tobytes()).hexdigest()]

    covered = {key: value for key, value in contents.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(covered, sort_keys=True, default=digest).encode()).hexdigest()


def _classes(module: torch.nn.Module) -> list[str]:
    return [type(each).__name__ for each in module.modules()]


@torch.no_grad()
def _probe(model: ReplicatedModel, own: UserModule) -> Tensor:
    X = Kinds.of_state(dict(model.named_buffers())).linearize(model.replicates.sites[:_PROBES])
    return own.function(own.vector(X).detach())(X, X)


def _stored(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.detach().cpu().clone()


def _of_one_output(model: ReplicatedModel) -> dict[str, Any]:
    model.refuse_expansion("A saved file")
    blocks = model.runs.blocks
    return {
        "options": model.options.keywords(),
        "Y": _stored(model.runs.y),
        "blocks": blocks and {"labels": list(blocks.labels), "index": _stored(blocks.index)},
        "initial_runs": model.initial_runs,
        "modules": {
            name: {
                "classes": _classes(own.module),
                "units": list(own.units),
                "probe": _stored(_probe(model, own)),
            }
            for name, own in model.options.modules.items()
        },
    }


def _of_several_outputs(model: MultiHetGP) -> dict[str, Any]:
    return {
        "options": {n: value for n, value in model.options._asdict().items() if n != "space"},
        "Y": _stored(model.runs.Y),
        "names": list(model.names),
        "reduction": {name: _stored(part) for name, part in vars(model.reduction).items()},
    }


def model_contents(model: ReplicatedModel | MultiHetGP) -> dict[str, Any]:
    """Everything about a model, as CPU tensors and plain values."""
    name = type(model).__name__
    if _CLASSES.get(name) is not type(model):
        raise TypeError(
            f"A {name} could not be loaded without running its code. Save its state_dict."
        )
    contents = {
        "format": FORMAT,
        "version": VERSION,
        "class": name,
        "space": None if model.options.space is None else model.options.space.as_plain(),
        "X": _stored(model.runs.X),
        "Yvar": _stored(model.runs.variance),
        "state": {key: _stored(value) for key, value in model.state_dict().items()},
    } | (_of_several_outputs(model) if isinstance(model, MultiHetGP) else _of_one_output(model))
    return contents | {"checksum": _checksum(contents)}


def save_model(model: ReplicatedModel | MultiHetGP, path: str | os.PathLike[str]) -> None:
    """Write a model with its runs, options and fit. If this fails, an old file stays whole."""
    check_member(model, "save_model", several=True)
    contents, target = model_contents(model), Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: its folder does not exist. Create it first."
        )
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            torch.save(contents, file)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _to_fill(stored: dict[str, Any], given: dict[str, Any]) -> dict[str, UserModule]:
    """The user's modules, if they are built as the `stored` ones were."""
    for name, module in given.items():
        wanted = stored[name]["classes"] if name in stored else None
        if wanted != (_classes(module) if isinstance(module, torch.nn.Module) else module):
            raise _Mismatch(
                f"its {name} is made of {', '.join(wanted)}, and a file holds no code. Build such "
                f"a module, and pass it as {name} to be filled."
                if wanted
                else f"it has no {name}. Leave that out."
            )
    return {n: UserModule(n, given[n], Units(*each["units"])) for n, each in stored.items()}


def _rebuild_several(contents: dict[str, Any], device: torch.device | str) -> MultiHetGP:
    def named(values: Tensor | None) -> dict[str, Tensor] | None:
        return None if values is None else dict(zip(contents["names"], values.mT))

    runs = contents["X"].to(device), named(contents["Y"]), named(contents["Yvar"])
    model = MultiHetGP(*runs, **contents["options"])
    if contents["space"]:
        model.options = model.options._replace(space=Space.from_plain(contents["space"]))
    model.use_reduction(Reduction(**{n: v.to(device) for n, v in contents["reduction"].items()}))
    model.load_state_dict(contents["state"])
    return model.eval()


def _rebuild(contents: dict[str, Any], device: torch.device | str, given: dict[str, Any]) -> Any:
    stored = contents.get("modules", {})
    modules = _to_fill(stored, given)
    if _CLASSES[contents["class"]] is MultiHetGP:
        return _rebuild_several(contents, device)
    X, Y = contents["X"].to(device), contents["Y"].to(device).unsqueeze(-1)
    Yvar = None if contents["Yvar"] is None else contents["Yvar"].to(device).unsqueeze(-1)
    count = contents["initial_runs"]
    variances = [] if Yvar is None or Yvar[0].isnan() else [Yvar[:count]]
    kind, options = _CLASSES[contents["class"]], contents["options"]
    # A file that does not name the option is of a model with exact algebra.
    exact = {} if kind is StochasticKriging else {"inducing": False}
    blocks = None
    if plain := contents.get("blocks"):
        blocks = Blocks(plain["index"].to(device), tuple(plain["labels"]))
        options = options | {"blocks": blocks.index[:count]}
    with warnings.catch_warnings(action="ignore", category=BlockWarning):
        model = kind(X[:count], Y[:count], *variances, **exact | options | modules)
    if contents.get("space"):
        model.restore_space(Space.from_plain(contents["space"]))
    model.runs = Runs.of(X, Y, Yvar, blocks)
    try:
        model.load_state_dict(contents["state"])
    except RuntimeError as error:
        if not modules:
            raise
        raise _Mismatch(f"your modules have other shapes. Build them as before. {error}") from error
    for name, own in model.options.modules.items():
        saved = stored[name]["probe"].to(X)
        if (_probe(model, own) - saved).abs().max() > _TOLERANCE * saved.abs().max():
            raise _Mismatch(
                f"with the saved parameters, your {name} gives other values than the saved one. "
                "Build it with the same options, such as nu."
            )
    return model.eval()


def read_model_file(
    file: Any, name: object, device: torch.device | str, **modules: Any
) -> ReplicatedModel:
    """The model in an open binary file, which messages call `name`."""
    try:
        contents = torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:
        raise ValueError(
            f"{name} is truncated, or was not written by save_model: torch could not read it as "
            f"plain tensors ({type(error).__name__}). Restore it from a copy."
        ) from error
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise ValueError(f"{name} is not a botorch-hetgp model. Pass a file that save_model wrote.")
    version = contents.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than this release reads "
            f"({VERSION}). Upgrade botorch-hetgp."
        )
    try:
        if contents["checksum"] != _checksum(contents):
            raise ValueError("its checksum does not match")
        return _rebuild(contents, device, modules)
    except _Mismatch as error:
        raise ValueError(f"Cannot load {name}: {error}") from None
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{name} is damaged ({error}). Restore it from a copy.") from error


def load_model(
    path: str | os.PathLike[str],
    *,
    device: torch.device | str = "cpu",
    covar_module: Kernel | None = None,
    mean_module: Mean | None = None,
) -> Any:
    """Read a model that `save_model` wrote, onto `device`. Loading runs no code from the file.

    So for a model with its own `covar_module` or `mean_module`, pass modules that are built as
    those were. They are filled with the saved parameters.
    """
    with open(path, "rb") as file:
        return read_model_file(
            file, path, device, covar_module=covar_module, mean_module=mean_module
        )
