"""Ax's choices, under its own analyses, optimisers and constraints."""

import logging
import warnings

import numpy as np
import pytest
import torch


def ax_client(parameters, criterion, response):
    api = pytest.importorskip("ax.api.client")
    from botorch_hetgp.ax import generation_strategy

    torch.manual_seed(0)
    rng, client = np.random.default_rng(0), api.Client(random_seed=0)
    client.configure_experiment(parameters)
    client.configure_optimization("y")
    client.set_generation_strategy(generation_strategy(criterion, initial_sites=5, seed=0))
    for index, setting in client.get_next_trials(10).items():
        client.complete_trial(index, {"y": response(setting) + 0.05 * rng.normal()})
    return client


def ax_parameters(**levels):
    configs = pytest.importorskip("ax.api.configs")
    return [configs.RangeParameterConfig("x", (0, 1), "float")] + [
        configs.ChoiceParameterConfig(name, list(values), "str", is_ordered=False)
        for name, values in levels.items()
    ]


def test_axs_analyses_log_no_error_for_an_unordered_choice(caplog):
    client = ax_client(ax_parameters(s="abc"), "optimize", lambda p: p["x"] + (p["s"] == "b"))
    client.get_next_trials(1)
    from ax.analysis.plotly.top_surfaces import TopSurfacesAnalysis

    logger = logging.getLogger("ax.analysis.analysis")
    logger.addHandler(caplog.handler)
    try:
        client.compute_analyses([TopSurfacesAnalysis()], display=False)
    finally:
        logger.removeHandler(caplog.handler)
    errors = [each.getMessage() for each in caplog.records if each.levelno >= logging.ERROR]
    assert not [error.strip().splitlines()[-1] for error in errors]


def test_axs_own_criteria_search_two_choices_without_a_failed_start():
    # Beyond ten combinations of levels, Ax uses optimize_acqf_mixed_alternating.
    client = ax_client(ax_parameters(s="abc", t="pqrs"), None, lambda p: p["x"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        client.get_next_trials(1)
    assert not [str(w.message) for w in caught if "Failed to initialize" in str(w.message)]


def test_dependent_parameters_become_conditional_inputs():
    configs = pytest.importorskip("ax.api.configs")

    needs = {"sgd": ["momentum"], "adam": ["beta"], "newton": []}
    parameters = [
        configs.ChoiceParameterConfig("solver", list(needs), "str", False, needs),
        configs.RangeParameterConfig("momentum", (0, 1), "float"),
        configs.RangeParameterConfig("beta", (0, 1), "float"),
    ]
    client = ax_client(parameters, "optimize", lambda p: p.get("beta", 0.0))
    for _ in range(3):
        for index, setting in client.get_next_trials(4).items():
            assert set(setting) == {"solver", *needs[setting["solver"]]}
            client.complete_trial(index, {"y": setting.get("beta", 0.0)})
    best, *_ = client.get_best_parameterization()
    assert best == {"solver": "adam", "beta": pytest.approx(1, abs=0.1)}
    model = client._generation_strategy.adapter.generator.surrogate.model
    assert [each.when is not None for each in model.space.inputs.values()] == [False, True, True]


def test_the_best_arm_is_best_on_average_over_an_uncontrolled_parameter(tmp_path):
    api = pytest.importorskip("ax.api.client")
    from botorch_hetgp.ax import generation_strategy

    torch.manual_seed(0)
    client, peaks = api.Client(random_seed=0), {"a": 0.1, "b": 0.2, "c": 0.9}
    client.configure_experiment(ax_parameters(s="abc"))
    client.configure_optimization("y")
    strategy = generation_strategy("optimize", seed=0, uncontrolled="s", drift={"x": 0.02})
    client.set_generation_strategy(strategy)
    for _ in range(4):
        client.save_to_json_file(tmp_path / "a.json")
        client = api.Client.load_from_json_file(tmp_path / "a.json")
        for index, p in client.get_next_trials(8).items():
            client.complete_trial(index, {"y": (p["s"] == "c") - (p["x"] - peaks[p["s"]]) ** 2})
    assert client.get_best_parameterization()[0]["x"] == pytest.approx(0.4, abs=0.1)


def test_first_ax_trials_keep_a_constraint_on_uneven_values():
    from ax.api.client import Client
    from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

    from botorch_hetgp.ax import generation_strategy

    client = Client(random_seed=0)
    client.configure_experiment(
        [
            RangeParameterConfig("salt", (0.0, 10.0), "float"),
            ChoiceParameterConfig("acid", [1, 2, 5, 20, 50], "int", is_ordered=True),
        ],
        parameter_constraints=["salt + acid <= 25"],
    )
    client.configure_optimization("y")
    client.set_generation_strategy(generation_strategy("optimize", initial_sites=10, replicates=1))
    trials = list(client.get_next_trials(10).values())
    assert len(trials) == 10
    assert [p for p in trials if p["salt"] + p["acid"] > 25 + 1e-6] == []


def test_several_objectives_give_a_front_within_their_thresholds():
    from ax.api.client import Client

    from botorch_hetgp.ax import generation_strategy

    rng, client = np.random.default_rng(0), Client(random_seed=0)
    client.configure_experiment(ax_parameters(s="ab"))
    client.configure_optimization("y, -cost", ["y >= 0.5", "cost <= 0.7"])
    client.set_generation_strategy(generation_strategy("optimize", seed=0))
    for count in (8, 6, 6, 4):  # The last four are not among those that fill the space.
        trials = client.get_next_trials(count)
        for index, p in trials.items():
            y, cost = p["x"] - (p["s"] == "a"), p["x"] ** 2
            client.complete_trial(index, {"y": rng.normal(y, 0.02), "cost": rng.normal(cost, 0.02)})
    useful = [p["s"] == "b" and 0.45 < p["x"] < 0.9 for p in trials.values()]
    assert len(useful) == 4 and sum(useful) >= 3
    assert {p["s"] for p, *_ in client.get_pareto_frontier()} == {"b"}
