"""Integrals of a power times an exponential, for any rate, zero included."""

import math
from typing import Any

import torch
from torch import Tensor

# Recurrence in the power is stable downward for |x| below this, and upward above it.
_SWITCH = 2.0


def _downward(x: Tensor, count: int, reach: float) -> list[Tensor]:
    """φ_k(x) for |x| <= reach: the last from its series, the rest by recurrence."""
    terms = 1
    while reach**terms / math.factorial(terms) > 1e-17:  # The last digit of float64.
        terms += 1
    # φ_(count - 1) = Σ x^j / (j! (j + count)), nested by the ratios of its terms.
    one, nested = x.new_ones(()), torch.ones_like(x)
    for j in range(terms - 1, 0, -1):
        nested = torch.addcmul(one, nested, x, value=(j - 1 + count) / (j * (j + count)))
    values, exponential = [nested.div_(count)], x.exp()
    for k in range(count - 1, 0, -1):
        values.append(torch.addcmul(exponential, x, values[-1], value=-1).div_(k))
    return values[::-1]


def _upward(x: Tensor, count: int) -> list[Tensor]:
    exponential = x.exp()
    values = [(exponential - 1).div_(x)]
    for k in range(1, count):
        values.append(torch.sub(exponential, values[-1], alpha=k).div_(x))
    return values


class _Moments(torch.autograd.Function):
    """Its derivative is the integrand, in plain operations, so it has derivatives of any order."""

    generate_vmap_rule = True

    @staticmethod
    def forward(length: Tensor, rate: Tensor, count: int, reach: float) -> Tensor:
        x = length * rate
        result = torch.stack(_downward(x, count, min(reach, _SWITCH)))
        if reach > _SWITCH:
            result = torch.where(x.abs() > _SWITCH, torch.stack(_upward(x, count)), result)
        power = length
        for moment in result:
            moment.mul_(power)
            power = power * length
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        length, rate, ctx.count, _ = inputs
        ctx.save_for_backward(length, rate)
        ctx.save_for_forward(length, rate)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        length, rate = ctx.saved_tensors
        *lower, total = grad.unbind()
        for part in reversed(lower):
            total = torch.addcmul(part, total, length)
        return (total * (length * rate).exp()).sum_to_size(length.shape), None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        length, rate = ctx.saved_tensors
        return torch.stack([tangent * (length * rate).exp() * length**k for k in range(ctx.count)])


def moments(length: Tensor, rate: Tensor, count: int, reach: float = math.inf) -> Tensor:
    """∫ s^k exp(rate s) ds from 0 to `length`, stacked in front for k below `count`: (D22).

    Each is length^(k+1) φ_k(rate · length), with φ_k(x) = ∫ t^k exp(x t) dt over [0, 1] and
    x φ_k = e^x - k φ_(k-1). Differentiable in `length`. `reach` bounds |rate · length|.
    """
    return _Moments.apply(length, rate, count, reach)
