"""With Ax's real Client."""

import inspect
import json
import math
import subprocess
import sys

import pytest
import torch
from ax.adapter.cross_validation import cross_validate
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, DerivedParameterConfig, RangeParameterConfig
from ax.core.observation import ObservationFeatures
from ax.exceptions.core import UnsupportedError
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.storage.json_store.decoder import generation_strategy_from_json
from ax.storage.json_store.encoders import generator_run_to_dict

from botorch_hetgp import (
    IMSPE,
    Choice,
    HetGP,
    Linear,
    Real,
    Space,
    TargetHorizon,
    qIMSPE,
    recommend,
)
from botorch_hetgp.ax import generation_strategy, private
from tests.oracles import DATA, FAMILY, close

X = RangeParameterConfig("x", (0.0, 10.0), "float")
RATE = RangeParameterConfig("rate", (1e-5, 0.3), "float", scaling="log")
COUNT = RangeParameterConfig("count", (1, 6), "int")
SIZE = ChoiceParameterConfig("size", [1, 2, 8], "int", is_ordered=True)
KIND = ChoiceParameterConfig("kind", ["a", "b", "c"], "str", is_ordered=False)


def study(
    criterion="imspe",
    parameters=(X,),
    objective="y",
    constraints=None,
    outcome_constraints=None,
    **options,
):
    client = Client(random_seed=0)
    client.configure_experiment(list(parameters), parameter_constraints=constraints)
    client.configure_optimization(objective, outcome_constraints)
    client.set_generation_strategy(
        generation_strategy(criterion, **({"initial_sites": 5, "seed": 0} | options))
    )
    return client


def response(p):
    mean = 100 - (p.get("x", 0) - 3) ** 2 + math.log(p.get("rate", 1)) + p.get("count", 0)
    return mean + 0.5 * float(torch.randn(()))


def advance(client, *batches, report=lambda index, p: {"y": response(p)}):
    settings = []
    for size in batches:
        trials = client.get_next_trials(size)
        assert len(trials) == size
        for index, p in trials.items():
            client.complete_trial(index, report(index, p))
            settings.append(p)
    return settings


def surrogate(client):
    return client._generation_strategy.adapter.generator.surrogate.model


def test_the_initial_design_repeats_arms_and_they_reach_the_model_as_rows():
    client = study(replicates=3)
    settings = advance(client, 1, 4, 10, 1)
    assert [settings[i] == settings[i - 1] for i in range(1, 15)] == [
        i % 3 != 0 for i in range(1, 15)
    ]
    model = surrogate(client)
    assert isinstance(model, HetGP) and model.replicates.counts.tolist() == [3] * 5
    # No transform has touched the responses.
    close(model.train_targets.sort().values, sorted(client.summarize()["y"][:15]))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("criterion", ["optimize", "ei"])
def test_it_minimises_and_maximises_and_ax_reads_the_model(criterion, sign):
    client = study(criterion, objective="y" if sign > 0 else "-y")
    settings = advance(client, 10, 1, 1, 1, 3, 1, report=lambda _, p: {"y": sign * response(p)})
    assert (
        sorted(abs(p["x"] - 3) for p in settings[-7:])[4] < (1.2 if criterion == "ei" else 2)
        and abs(client.get_best_parameterization()[0]["x"] - 3) < 1.2
    )
    assert client.predict([{"x": 3.0}])[0]["y"][0] == pytest.approx(sign * 100, abs=1.5)
    folds = cross_validate(client._generation_strategy.adapter)
    errors = sorted(abs(fold.observed.data.means[0] - fold.predicted.means[0]) for fold in folds)
    assert errors[len(errors) // 2] < 2


@pytest.mark.parametrize("criterion", ["contour", "csur"])
def test_the_threshold_is_in_the_units_of_the_metric(criterion):
    settings = advance(study(criterion, objective="-y", threshold=84.0), 10, 1, 1, 1, 1)
    assert abs(settings[-1]["x"] - 7) < 0.5


@pytest.mark.parametrize("parameters", [(RATE,), (RATE, COUNT), (RATE, SIZE, KIND), (COUNT, KIND)])
def test_a_replicate_is_the_same_arm_and_never_a_near_copy(parameters):
    client = study(parameters=parameters, horizon=5)
    settings = advance(client, 10, 1, 1, 1, 8, 1, 1)
    exact = {tuple(sorted(p.items())) for p in settings}
    rounded = {tuple((k, f"{v:.6e}" if k == "rate" else v) for k, v in p) for p in exact}
    assert len(exact) == len(rounded) == len(client._experiment.arms_by_name)
    assert any(p in settings[:i] for i, p in enumerate(settings) if i >= 10)
    assert all(client._experiment.search_space.check_membership(p) for p in settings)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("criterion", ["optimize", None])
@pytest.mark.parametrize("levels", [["a", "b", "c"], [10, 20, 30]])
def test_an_unordered_choice_is_one_input_whose_best_level_is_found(criterion, levels):
    kind = ChoiceParameterConfig("kind", levels, type(levels[0]).__name__, is_ordered=False)
    client = study(criterion, (X, kind), initial_sites=9)
    advance(client, 18, 2, report=lambda _, p: {"y": response(p) + 20 * (p["kind"] == levels[1])})
    space = surrogate(client).space
    assert len(space) == 2 and space.inputs["kind"] == Choice([0, 1, 2])
    assert client.get_best_parameterization()[0]["kind"] == levels[1]


def test_several_trials_are_one_batch_and_pending_replicates_all_count():
    client = study(parameters=(COUNT,))
    advance(client, 10)
    batch = client.get_next_trials(9)
    values = {
        trial.generator_run.gen_metadata["expected_acquisition_value"]
        for trial in map(client._experiment.trials.get, batch)
    }
    assert len(values) == 1

    def gain():
        (index,) = client.get_next_trials(1)
        client.mark_trial_failed(index)
        return client._experiment.trials[index].generator_run.gen_metadata[
            "expected_acquisition_value"
        ]

    before = gain()
    for p in list(batch.values()) * 3:
        client.attach_trial(p)
    assert gain() < before - 0.5


def costly(index, p):
    """The mean is best at x = 7, but the noise rises from 5 on. The cost is x."""
    sd = 0.1 + 6 * max(p["x"] - 5, 0)
    y, cost = torch.randn(2).tolist()
    return {"y": -((p["x"] - 7) ** 2) + sd * y / 3, "cost": p["x"] + 0.05 * cost}


@pytest.mark.filterwarnings("ignore:.*(Fisher|ranks|constant)")
@pytest.mark.parametrize(
    ("risk", "constraints", "limit", "low", "high"),
    [
        (0.0, ["cost <= 4"], (None, 4), 3.4, 4.0),
        (0.0, ["cost >= 1", "cost <= 2"], (1, 2), 1.5, 2.0),
        (4.0, None, None, 4.0, 6.0),
    ],
)
def test_optimize_honours_limits_and_risk_and_ax_agrees(
    risk, constraints, limit, low, high, tmp_path
):
    client = study("optimize", (X, RATE), "y", None, constraints, risk=risk, initial_sites=8)
    settings = advance(client, 16, 6, 6, 6, report=costly)
    best = client.get_best_parameterization()[0]
    assert low < best["x"] < high and best in settings
    adapter = client._generation_strategy.adapter
    models = dict(zip(adapter.outcomes, getattr(surrogate(client), "models", [surrogate(client)])))
    limits = [(models["cost"], *limit)] if limit else []
    assert len(models["y"].train_targets) == 34
    close(recommend(models["y"], risk=risk, limits=limits).X[0, 0], best["x"])
    client.save_to_json_file(str(tmp_path / "client.json"))
    loaded = Client.load_from_json_file(str(tmp_path / "client.json"))
    assert low < loaded.get_best_parameterization()[0]["x"] < high


def test_ax_says_when_no_arm_is_likely_to_be_feasible():
    client = study("optimize", outcome_constraints=["cost <= -1"])
    advance(client, 10, 2, report=lambda _, p: {"y": response(p), "cost": p["x"]})
    with pytest.warns(UserWarning, match="No setting is likely"):
        assert client.get_best_parameterization()[0]["x"] < 1


def test_a_risk_or_a_summed_constraint_that_would_be_ignored_is_refused():
    with pytest.raises(ValueError, match="would ignore risk"):
        generation_strategy("ei", risk=1.0)
    with pytest.raises(UnsupportedError, match="metric of its own"):
        study("optimize", outcome_constraints=["cost + time <= 2"]).get_next_trials(1)


@pytest.mark.parametrize("objective", ["y - cost", "y + time, -cost"])
def test_a_sum_of_metrics_is_refused_as_such_also_among_several_objectives(objective):
    with pytest.raises(UnsupportedError, match="An objective adds up several metrics") as refusal:
        study("optimize", objective=objective).get_next_trials(1)
    assert "'optimize'" not in str(refusal.value)


def test_imspe_averages_only_over_what_the_constraints_allow():
    other = RangeParameterConfig("z", (0.0, 10.0), "float")
    client = study("imspe", (X, other), constraints=["x + z <= 6"])
    advance(client, 10)
    ((index, p),) = client.get_next_trials(1).items()
    value = client._experiment.trials[index].generator_run.gen_metadata[
        "expected_acquisition_value"
    ]
    allowed = Space(dict.fromkeys("xz", Real(0, 10)), [Linear({"x": 1, "z": 1}, high=6)])
    close(
        value, IMSPE(surrogate(client), allowed)([[p["x"], p["z"]]])[0], atol=0.02
    )  # By quadrature.


def test_failed_trials_are_left_out():
    client = study()
    client.mark_trial_failed(next(iter(client.get_next_trials(1))))
    advance(client, 10, 1)
    assert len(surrogate(client).train_targets) == 10


def test_a_sem_is_used_when_every_trial_has_one():
    client = study()
    advance(client, 10, 1, report=lambda _, p: {"y": (response(p), 0.5)})
    close(surrogate(client).noise_variance([[4.0]]), 0.25, rtol=0.02)
    assert cross_validate(client._generation_strategy.adapter)


def test_a_missing_sem_warns_and_the_noise_is_estimated():
    client = study()
    with pytest.warns(Warning, match="Only some runs"):
        advance(
            client, 10, 1, report=lambda i, p: {"y": (response(p), 0.5) if i > 1 else response(p)}
        )
        assert cross_validate(client._generation_strategy.adapter)


@pytest.mark.parametrize("criterion", ["imspe", "ei", "optimize"])
def test_parameter_constraints_fixed_parameters_and_tracking_metrics(criterion):
    other = RangeParameterConfig("z", (0.0, 10.0), "float")
    client = study(criterion, (X, other), constraints=["x + z <= 6"])
    client.configure_tracking_metrics(["a"])
    settings = advance(client, 10, 1, 4, report=lambda _, p: {"y": response(p), "a": -response(p)})
    assert all(p["x"] + p["z"] <= 6 + 1e-7 for p in settings)
    assert [p["z"] for p in client.get_next_trials(2, fixed_parameters={"z": 1.5}).values()] == [
        1.5,
        1.5,
    ]


SEVERAL = [
    {"objective": "y, -cost"},
    {"objective": "y - cost"},
    {"outcome_constraints": ["cost <= 2"]},
]


@pytest.mark.parametrize("options", SEVERAL)
def test_what_the_criteria_cannot_honour_is_refused_before_any_run(options):
    with pytest.raises(UnsupportedError, match="criterion=None"):
        study("ei", **options).get_next_trials(1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{}, SEVERAL[0], SEVERAL[2]])
def test_hetgp_serves_axs_own_acquisition_functions(options):
    client = study(None, **options)
    settings = advance(
        client,
        10,
        2,
        report=lambda _, p: {"y": response(p), "cost": p["x"] + 0.01 * float(torch.randn(()))},
    )
    assert settings[-2]["x"] < (2.3 if "outcome_constraints" in options else 4.5)
    assert all(
        isinstance(m, HetGP) for m in getattr(surrogate(client), "models", [surrogate(client)])
    )


RESUME = """
import sys, botorch_hetgp.ax
from ax.api.client import Client
for path in sys.argv[1:]:
    client = Client.load_from_json_file(path)
    trials = [client._experiment.trials[i] for i in client.get_next_trials(3)]
    values = {t.generator_run.gen_metadata.get("expected_acquisition_value") for t in trials}
    print(trials[0].generator_run._generation_node_name, len(values), trials[0].arm.name)
    client.save_to_json_file(path)
"""


def test_a_saved_client_goes_on_in_a_new_process(tmp_path):
    early, late = study(), study("contour", (X, RATE), threshold=84.0, horizon=TargetHorizon(0.3))
    advance(early, 3)
    advance(late, 10, 1)
    paths = [str(tmp_path / name) for name in ("early.json", "late.json")]
    early.save_to_json_file(paths[0])
    late.save_to_json_file(paths[1])
    lines = subprocess.run(
        [sys.executable, "-c", RESUME, *paths], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert lines[0] == f"ReplicatedSobol 1 {early._experiment.trials[2].arm.name}"
    assert lines[1].startswith("HetGP 1 ")


def test_a_snapshot_of_version_2_opens_with_its_risk_limit_and_choice():
    client = Client.load_from_json_file(str(DATA / "ax_client_v2.json"))
    assert len(client._experiment.trials) == 18
    assert 3 < client.get_best_parameterization()[0]["x"] <= 4 and advance(client, 1, report=costly)
    assert client._generation_strategy.adapter.generator.acquisition_options["goal"]["risk"] == 1
    assert isinstance(surrogate(client).models[0].space.inputs["kind"], Choice)


def test_a_snapshot_of_version_1_opens_and_a_newer_one_is_refused(tmp_path):
    client = Client.load_from_json_file(str(DATA / "ax_client_v1.json"))
    assert len(client._experiment.trials) == 11 and abs(advance(client, 1)[0]["x"] - 7) < 1
    snapshot = json.loads((DATA / "ax_client_v1.json").read_text())
    snapshot["generation_strategy"]["nodes"][0]["version"] = 3
    (tmp_path / "newer.json").write_text(json.dumps(snapshot))
    with pytest.raises(ValueError, match="Upgrade"):
        Client.load_from_json_file(str(tmp_path / "newer.json"))


def loss(p):
    return (p["x"] - 3) ** 2 / 100 + 0.01 * float(torch.randn(()))


@pytest.mark.parametrize(
    ("criterion", "finish"), [("ei", "complete_trial"), ("optimize", "mark_trial_early_stopped")]
)
def test_only_the_last_step_of_a_progression_is_optimised(criterion, finish):
    client, found = study(criterion, objective="-y"), []
    for size in (10, 1, 1, 1):
        for index, p in client.get_next_trials(size).items():
            short, final = index in (1, 4, 9), loss(p)
            for step in (1,) if short else (1, 2, 3, 4):
                client.attach_data(index, {"y": final + 0.25 - 1 / step}, progression=step)
            getattr(client, finish if short else "complete_trial")(index)
            found.append(p["x"])
    chosen = found[10:] if criterion == "ei" else [client.get_best_parameterization()[0]["x"]]
    close(chosen, [3] * len(chosen), atol=2)


@pytest.mark.parametrize(("parameter", "before"), [(X, 0), (RATE, 10), (COUNT, 10)])
def test_an_abandoned_arm_does_not_come_back(parameter, before):
    client = study("ei", [parameter])
    advance(client, *[before] * bool(before))
    ((index, abandoned),) = client.get_next_trials(1).items()
    client.mark_trial_abandoned(index)
    assert abandoned not in advance(client, 1, 2)[: 3 if before else 1]


def test_a_replicate_is_the_same_arm_with_a_derived_parameter():
    client = study("imspe", [RATE, DerivedParameterConfig("z", "2 * rate", "float")], horizon=5)
    given = [0.00002, 0.0005, 0.003, 0.02, 0.3]
    for rate in given * 2:
        client.complete_trial(
            client.attach_trial({"rate": rate, "z": 2 * rate}), {"y": float(torch.randn(()))}
        )
    repeats = [p["rate"] for p in advance(client, 12) if round(p["rate"], 12) in given]
    assert repeats and set(repeats) <= set(given)


@pytest.mark.parametrize("reported", [2, 4])
def test_a_tracking_metric_with_few_arms_stops_nothing(reported):
    client = study("optimize")
    client.configure_tracking_metrics(["cost"])
    advance(
        client,
        10,
        1,
        report=lambda i, p: {"y": response(p)} | ({"cost": i} if i < reported else {}),
    )
    assert abs(client.get_best_parameterization()[0]["x"] - 3) < 2


@pytest.mark.parametrize("criterion", ["optimize", None])
def test_the_design_goes_on_while_all_trials_are_of_one_arm(criterion):
    client = study(criterion)
    for _ in range(10):
        client.complete_trial(client.attach_trial({"x": 5.0}), {"y": response({"x": 5.0})})
    first, second = advance(client, 2)
    assert first == second != {"x": 5.0}
    assert client.get_best_parameterization()[0] in (first, {"x": 5.0})
    advance(client, 1)
    assert len(surrogate(client).replicates.sites) >= 2


def test_ax_reads_the_criterion_and_the_importances(tmp_path):
    client = study("imspe", [X, RangeParameterConfig("idle", (0.0, 1.0), "float")], initial_sites=8)
    advance(client, 16, 1)
    client.save_to_json_file(str(tmp_path / "ax.json"))
    client = Client.load_from_json_file(str(tmp_path / "ax.json"))
    advance(client, 1)
    adapter, box = client._generation_strategy.adapter, [[0, 0], [10, 1]]
    found = adapter.evaluate_acquisition_function([ObservationFeatures({"x": 4.0, "idle": 0.5})])
    close(found, IMSPE(surrogate(client), box)([[4.0, 0.5]]))
    assert adapter.feature_importances("y")["x"] > 0.95


@pytest.mark.filterwarnings("ignore:.*takes no known variances")
@pytest.mark.parametrize(("cls", "sem"), list(zip(FAMILY, [None, 0.5, 0.5, None, None])))
def test_axs_own_generator_takes_every_model_and_our_criteria(cls, sem):
    client = study()
    (p, *_) = advance(
        client, 10, report=lambda _, p: {"y": (response(p), sem) if sem else response(p)}
    )
    spec = SurrogateSpec(model_configs=[ModelConfig(botorch_model_class=cls)])
    adapter = Generators.BOTORCH_MODULAR(
        experiment=client._experiment, surrogate_spec=spec, botorch_acqf_class=qIMSPE
    )
    close(adapter.predict([ObservationFeatures(p)])[0]["y"], 100 - (p["x"] - 3) ** 2, atol=1.5)
    assert 0 <= adapter.gen(1).arms[0].parameters["x"] <= 10


def test_what_the_private_module_assumes_of_ax(tmp_path):
    client = study()
    advance(client, 3)
    strategy = client._generation_strategy
    (*_, run) = made = private.runs_of_node(strategy, "ReplicatedSobol")
    assert len(made) == 3 and run is strategy.last_generator_run

    def lasting(each):
        entry = generator_run_to_dict(each)
        return {
            key: entry[key]
            for key in entry
            if "time" not in key and "node" not in key and entry[key]
        }

    assert lasting(private.with_arms(run, run.arms, run.weights)) == lasting(run)
    client.save_to_json_file(str(tmp_path / "ax.json"))
    loaded = Client.load_from_json_file(str(tmp_path / "ax.json"))._generation_strategy
    assert type(loaded) is type(strategy.clone_reset()) is type(strategy) is not GenerationStrategy
    # Once Ax looks strategies up in a registry, the swap of classes can go.
    assert "gs = GenerationStrategy(" in inspect.getsource(generation_strategy_from_json)


def test_an_optimisation_starts_at_the_centre_and_repeats_no_arm_of_its_design(tmp_path):
    client = study("optimize", initial_sites=None)
    settings = advance(client, 8)
    assert settings[0] == {"x": 5.0} and len({p["x"] for p in settings}) == 8
    client.save_to_json_file(str(tmp_path / "client.json"))
    client = Client.load_from_json_file(str(tmp_path / "client.json"))
    assert sum(abs(p["x"] - 3) < 2 for p in advance(client, 4)) >= 3


def test_failed_trials_keep_the_search_out_of_their_region():
    client, failed = study("optimize", initial_sites=None), []
    for size in (8, 4, 4, 4, 4):
        for index, p in client.get_next_trials(size).items():
            failed.append(p["x"] > 7)
            if failed[-1]:
                client.mark_trial_failed(index)
            else:
                client.complete_trial(index, {"y": p["x"] + 0.1 * float(torch.randn(()))})
    assert len(failed) == 24 and sum(failed[8:]) <= 8
    assert 6 < client.get_best_parameterization()[0]["x"] <= 7
