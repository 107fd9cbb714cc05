"""The objective of a fit as a tensor that autograd can differentiate."""

from dataclasses import replace

import torch
from torch import Tensor

from botorch_hetgp.fitting.components.base import State
from botorch_hetgp.fitting.lbfgs import log_prior
from botorch_hetgp.fitting.options import Options
from botorch_hetgp.runs import Runs


def log_posterior(options: Options, runs: Runs, state: State) -> Tensor:
    """The log likelihood of all runs, with the noise's term and all priors, at a live `state`.

    It has the first derivatives that a fit uses, and no higher ones.
    """
    held = {name: value.detach() for name, value in state.items()}
    problem = options.problem(runs, options.kernel_name(held))
    problem = problem.deviating(bool(held.get("deviates")))
    data = replace(problem.data, floor=float(held["noise_floor"]), span=held["span"])
    problem, term, constant = options.noise_model.training(replace(problem, data=data), held)
    names = problem.names if options.noise_model.trains else problem.signal_names
    raw = {name: problem.declared[name].raw(state[name]) for name in names}
    at = {name: value.detach() for name, value in raw.items()}
    with torch.no_grad():
        value, gradients = problem.objective(term)(at)
        # The user's modules have added their own priors.
        if variables := problem.variables([name for name in names if name not in options.modules]):
            prior, by_prior = log_prior(variables, at)
            value = value + prior
        for name, variable in variables.items():
            gradient = gradients[name] + by_prior[name]
            gradients[name] = gradient.mean().expand_as(gradient) if variable.tied else gradient
    if not value.isfinite():
        raise ValueError(
            "The likelihood is not finite at the model's parameters. Lower the learning rate, and "
            "check that every parameter lies within the support of its prior."
        )
    return sum((gradients[name].dot(raw[name] - at[name]) for name in names), value + constant)
