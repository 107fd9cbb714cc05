import itertools
import json

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import botorch_hetgp as bh
from tests.oracles import close

INPUTS = {
    "heat": bh.Real(20, 80),
    "dose": bh.Ordered([1, 2, 5, 20], log=True),
    "workers": bh.Integer(1, 6),
    "solvent": bh.Choice(["water", "ether", "ester"]),
}
TERMS = {
    "heat": st.tuples(st.sampled_from([None, 30, 55]), st.sampled_from([None, 60, 79])).filter(any),
    "dose": st.lists(st.sampled_from([1, 2, 5, 20]), min_size=1, max_size=3) | st.just((None, 2)),
    "workers": st.lists(st.integers(1, 6), min_size=1, max_size=4) | st.just((4, None)),
    "solvent": st.lists(st.sampled_from(INPUTS["solvent"].levels), min_size=1, max_size=2),
}


@st.composite
def ruled(draw):
    """Some inputs, and rules over them."""
    names = draw(st.lists(st.sampled_from(list(INPUTS)), min_size=2, unique=True))
    some = st.lists(st.sampled_from(names), min_size=1, max_size=3, unique=True)
    rules = [
        bh.Forbid({n: draw(TERMS[n]) for n in draw(some)}) for _ in range(draw(st.integers(1, 3)))
    ]
    if "dose" in names and draw(st.booleans()):
        sums = {n: c for n, c in [("dose", 1), ("workers", 2), ("heat", 0.1)] if n in names}
        rules.append(bh.Linear(sums, high=draw(st.sampled_from([6, 12, 25]))))
    return {name: INPUTS[name] for name in names}, rules


def breaks(table, inputs, rules):
    """Which rows break a rule, as a person would check it."""
    broken = pd.Series(False, table.index)
    if "dose" in inputs:
        broken |= ~table.dose.isin(inputs["dose"].values)
    for rule in rules:
        if isinstance(rule, bh.Linear):
            broken |= sum(c * table[n] for n, c in rule.coefficients.items()) > rule.high + 1e-6
            continue
        met = [
            table[n].between(t[0] or -np.inf, t[1] or np.inf)
            if isinstance(t, tuple)
            else table[n].isin(t)
            for n, t in rule.terms.items()
        ]
        broken |= np.all(met, 0)
    return broken


def everything(inputs):
    values = {"heat": [20, 25, 40, 57, 70, 79.5], "workers": range(1, 7), "dose": [1, 2, 5, 20]}
    columns = [values.get(name) or each.levels for name, each in inputs.items()]
    return pd.DataFrame(itertools.product(*columns), columns=list(inputs))


def response(table):
    """It rises towards the ends of the ranges, and in ether, where the rules mostly bite."""
    parts = [table[n] / table[n].max() for n in ("heat", "dose", "workers") if n in table]
    noise = 0.05 * np.random.default_rng(0).normal(size=len(table))
    return sum(parts) + (table.get("solvent") == "ether") + noise


@settings(max_examples=20, deadline=None, suppress_health_check=list(HealthCheck))
@given(ruled())
def test_no_design_proposal_or_recommendation_breaks_a_rule(case):
    inputs, rules = case
    grid = everything(inputs)
    allowed = int((~breaks(grid, inputs, rules)).sum())
    if not allowed:
        with pytest.raises(ValueError, match="No setting within the bounds is allowed"):
            bh.Space(inputs, rules)
    assume(allowed >= 4)
    space, runs = bh.Space(inputs, rules), grid.sample(10, random_state=0)  # Some are forbidden.
    model = bh.fit_hetgp(bh.HomGP(runs, response(runs), bounds=space))
    shared = bh.optimize_batch(
        bh.LogKG(model, space), space, 3, per_batch=space.names[0], seed=0
    ).frame
    assert shared.iloc[:, 0].nunique() == 1
    tables = [
        shared,
        bh.initial_design(4, space, seed=0),
        bh.optimize_batch(bh.qIMSPE(model, space), space, 3, seed=0).frame,
        bh.optimize_lookahead(bh.LogKG(model, space), space, seed=0).frame,
        bh.recommend(model, space).to_frame(),
    ]
    assert not breaks(pd.concat(tables, ignore_index=True), inputs, rules).any()
    assert bh.Space.from_plain(json.loads(json.dumps(space.as_plain()))) == space


@pytest.mark.parametrize("rules", [[], [bh.Forbid({"solvent": "ether", "dose": (5, None)})]])
def test_imspe_and_main_effects_agree_with_enumeration(rules, tmp_path):
    inputs = {name: INPUTS[name] for name in ("dose", "workers", "solvent")}
    space, grid = bh.Space(inputs, rules), everything(inputs)
    runs = grid.sample(15, random_state=0)
    bh.save_model(bh.fit_hetgp(bh.HomGP(runs, response(runs), bounds=space)), tmp_path / "m.pt")
    model, grid = bh.load_model(tmp_path / "m.pt"), grid[~breaks(grid, inputs, rules)]
    predicted = model.predict(grid)
    close(bh.integrated_variance(model, model.space), (predicted["sd"] ** 2).mean(), rtol=1e-5)
    effects, by_level = bh.sensitivity(model, space).mean, predicted["mean"].groupby(grid.solvent)
    assert effects.average == pytest.approx(predicted["mean"].mean(), abs=0.01)
    share = by_level.transform("mean").var() / predicted["mean"].var()
    assert float(effects.first_order[2]) == pytest.approx(share, abs=0.02)


def test_a_sliver_that_the_rules_leave_is_found():
    inputs = {name: bh.Real(0, 1) for name in "abcd"}
    space = bh.Space(inputs, [bh.Forbid({name: (0.01, None)}) for name in "abc"])
    runs = bh.initial_design(6, space, replicates=1, seed=0)
    assert (runs[["a", "b", "c"]] < 0.01).all().all() and runs.d.nunique() == 6


def test_listed_values_meet_an_equality():
    inputs = {name: bh.Ordered([1, 2, 5, 20, 50]) for name in "abcdef"}
    runs = bh.initial_design(
        8, bh.Space(inputs, [bh.Linear(dict.fromkeys(inputs, 1), 80, 80)]), seed=0
    )
    assert (runs.sum(axis=1) == 80).all() and runs.isin([1, 2, 5, 20, 50]).all().all()


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ([{"solvent": ["eter"]}], "nearest known level is 'ether'"),
        ([{"haet": (1, 2)}], "nearest is 'heat'"),
        ([{"heat": [35, 40]}], "as a tuple"),
        (
            [{"heat": (None, 50)}, {"heat": (50, None)}, {"dose": 1}],
            r"\(50.0, None\)}\) rules out all that",
        ),
    ],
)
def test_a_faulty_rule_is_named(rules, message):
    with pytest.raises(ValueError, match=message):
        bh.Space(INPUTS, [bh.Forbid(terms) for terms in rules])


def test_the_search_chooses_the_value_that_a_batch_shares():
    space = bh.Space({"heat": bh.Real(20, 80), "a": bh.Real(0, 1)})
    runs = bh.initial_design(16, space, replicates=1, seed=0)
    y = -(((runs.heat - 65) / 30) ** 2) - (runs.a - 0.5) ** 2 + 0.02 * torch.randn(16).numpy()
    model = bh.fit_hetgp(bh.HetGP(runs, y, bounds=space))
    plate = bh.optimize_batch(bh.LogKG(model, space), space, 12, per_batch=["heat"], seed=0).frame
    assert plate.heat.nunique() == 1 and plate.a.nunique() > 1
    assert plate.heat[0] > 55  # The poor half teaches little of a peak at 65.
