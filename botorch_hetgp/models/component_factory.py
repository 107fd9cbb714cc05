"""The components of a model's mean process, from the arguments of its constructor."""

from typing import Any

from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_hetgp.checks import as_number, is_flag
from botorch_hetgp.fitting.components.covariance import Covariance
from botorch_hetgp.fitting.components.mean import Mean
from botorch_hetgp.fitting.components.product import WEAK, ProductCovariance
from botorch_hetgp.fitting.components.shared import SharedInBlocks
from botorch_hetgp.fitting.components.signal import Signal
from botorch_hetgp.fitting.components.tails import Tails
from botorch_hetgp.fitting.components.user_module import Units
from botorch_hetgp.fitting.components.users import ModuleCovariance, ModuleMean, adopt
from botorch_hetgp.fitting.noise_models.base import NoiseModel
from botorch_hetgp.fitting.noise_models.joint import JointNoise

# The arguments that each module replaces, with the values that say nothing against it.
_REPLACED: dict[str, dict[str, tuple[Any, ...]]] = {
    "covar_module": {
        "kernel": ("matern52",),
        "ard": (True,),
        "warp": (True, False),
        "lengthscale": (),
        "outputscale": (),
    },
    "mean_module": {"mean": ()},
}

SIGNAL_KEYWORDS = [*_REPLACED, *(name for names in _REPLACED.values() for name in names)]


def _check(noise_model: NoiseModel, module: str, given: dict[str, Any]) -> None:
    if isinstance(noise_model, JointNoise):
        raise UnsupportedError(
            f"objective='joint' is the papers' own model, and cannot take a {module}. Leave out "
            "the objective."
        )
    for name, silent in _REPLACED[module].items():
        value = given.get(name)
        if value is not None and not (
            (is_flag(value) or isinstance(value, str)) and value in silent
        ):
            raise ValueError(
                f"{module} takes the place of {name}, but both are given. Leave out {name}, and "
                "set the module's own parameters."
            )


def with_blocks(signal: Signal, noise_model: NoiseModel) -> Signal:
    """For runs that have blocks."""
    if isinstance(noise_model, JointNoise):
        raise UnsupportedError(
            "objective='joint' is the papers' own model, and cannot take blocks. Leave out the "
            "objective."
        )
    return signal._replace(shared=SharedInBlocks())


def build_signal(noise_model: NoiseModel, units: Units, sites: Tensor, **given: Any) -> Signal:
    """From any of `SIGNAL_KEYWORDS`. The user's modules see the linearized `sites` in `units`."""
    modules = {}
    for name in _REPLACED:
        if given.get(name) is not None:
            _check(noise_model, name, given)
            modules[name] = adopt(name, given[name], units, sites)
    covariance: Covariance
    if "covar_module" in modules:
        covariance = ModuleCovariance(modules["covar_module"], sites)
    else:
        own = {n: given.get(n) for n in ("lengthscale", "outputscale")}
        warp = given.get("warp", True)
        if not is_flag(warp) or warp:
            own["warp"] = None if is_flag(warp) else warp
        covariance = ProductCovariance(WEAK, **own)
    if "mean_module" in modules:
        return Signal(covariance, ModuleMean(modules["mean_module"]), Tails())
    known = given.get("mean")
    return Signal(covariance, Mean(None if known is None else as_number("mean", known)), Tails())
