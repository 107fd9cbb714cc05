"""`Formula`, `AtMost` and the thin parts of a space, against plain arithmetic on the sheets."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import optimize

import botorch_hetgp as bh
from botorch_hetgp.space.region import Region

BOX = {"a": bh.Real(0.5, 2), "flow rate": bh.Real(1, 3), "lambda": bh.Integer(0, 4)}
PARTS = list("abcdef")
WHOLE = bh.Linear(dict.fromkeys(PARTS, 1), low=1, high=1)


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("-a^2 + 2**lambda / 3 >= -1", lambda a, f, n: -(a**2) + 2**n / 3 >= -1),
        ("1 < A * sqrt(`flow rate`) <= .25e1", lambda a, f, n: 1 < a * f**0.5 <= 2.5),
        ("max(a, lambda, 1) < log(pi * e^a)", lambda a, f, n: max(a, n, 1) < math.log(math.pi) + a),
        ("lambda < 2", lambda a, f, n: n < 2),
    ],
)
def test_a_formula_allows_what_python_says_that_it_does(device, text, holds):
    X = Region(bh.Space(BOX)).spread(256, 0).to(device)
    space = bh.Space.from_plain(bh.Space(BOX, [bh.Formula(text)]).as_plain())
    region = Region(space, bh.HomGP(X[:4], X[:4, 0]).reader)
    assert region.contains(X).tolist() == [holds(*x) for x in X.tolist()]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a * flow <= 1", "unknown name 'flow'"),
        ("a + 1", "no inequality"),
        ("a == 1", "no inequality"),
        ("2 a <= 1", "cannot be read"),
        ("open(a) <= 1", "unknown function"),
        ("a.real <= 1", "the sign '.'"),
        ("exp(a, a) <= 1", "wrong arguments"),
        ("(a, a) <= 1", "more than arithmetic"),
        ("1 <= 2", "names no input"),
        ("a / lambda <= 1", "undefined at .* lambda = 0"),
        ("sqrt(a - 1) <= 1", "undefined at a = 0"),
        ("9^9^9^9 * a <= 1", "undefined"),
        ("a^2 >= 5", "No setting was found"),
        ("-" * 200 + "a <= 1", "more than 100"),
        ("(" * 400 + "a" + ")" * 400 + "<= 1", "cannot be read"),
        ("a + " * 300 + "a <= 1", "may have 1000"),
    ],
)
def test_a_faulty_formula_is_refused_with_its_cause(text, message):
    with pytest.raises(ValueError, match=message):
        bh.Space(BOX, [bh.Formula(text)])


def test_the_answer_slides_to_the_optimum_on_a_curved_edge(device):
    space = bh.Space({n: bh.Real(0, 1) for n in "abc"}, [bh.Formula("a^2 + 2*b^2 + exp(c) <= 2")])
    X = torch.tensor(np.random.default_rng(0).random((40, 3)), device=device)
    model = bh.fit_hetgp(bh.HomGP(X, X.sum(-1), bounds=space))
    edge = {"type": "ineq", "fun": lambda x: 2 - x[0] ** 2 - 2 * x[1] ** 2 - np.exp(x[2])}
    best = optimize.minimize(lambda x: -x.sum(), [0.1] * 3, bounds=[(0, 1)] * 3, constraints=edge)
    (x,) = bh.recommend(model, space).X.cpu().numpy()
    assert edge["fun"](x) >= 0
    assert x.sum() == pytest.approx(-best.fun, abs=2e-3)


@pytest.mark.parametrize("step", [None, 0.05])
def test_draws_of_two_parts_are_even_over_the_pairs_and_along_each(step):
    space = bh.Space({n: bh.Real(0, 1, step=step) for n in PARTS}, [WHOLE, bh.AtMost(2, PARTS)])
    X = Region(space).spread(2048, 0).numpy()
    assert np.allclose(X.sum(1), 1)
    assert ((X > 0).sum(1) <= 2).all()
    assert np.allclose((X > 0).mean(0), 1 / 3, atol=0.06)
    assert np.allclose(np.quantile(X[X > 0], [0.25, 0.5, 0.75]), [0.25, 0.5, 0.75], atol=0.07)


def test_at_most_keeps_its_meaning_when_a_range_is_narrowed():
    space = bh.Space({n: bh.Real(0, 1) for n in "abc"}, [bh.AtMost(1, ["a", "b", "c"])])
    X = Region(space.within([[0.2, 0, 0], [1, 1, 1]])).sample(64, 0)
    assert not X[:, 1:].any()


def test_forbidding_every_three_parts_leaves_the_pairs(tmp_path):
    rules = [bh.Forbid(dict.fromkeys(t, (1e-6, None))) for t in itertools.combinations("abcd", 3)]
    rules.append(bh.Linear(dict.fromkeys("abcd", 1), low=1, high=1))
    space = bh.Space({n: bh.Real(0, 1) for n in "abcd"}, rules)
    X = bh.Campaign(tmp_path / "s.db", space, "optimize", seed=0).ask(8)[list("abcd")]
    assert np.allclose(X.sum(axis=1), 1)
    assert ((X > 0).sum(axis=1) <= 2).all()


def test_rules_that_truly_leave_nothing_are_called_impossible():
    parts = {n: bh.Real(0, 0.4) for n in PARTS}
    with pytest.raises(ValueError, match="No setting within the bounds is allowed: AtMost"):
        bh.Space(parts, [WHOLE, bh.AtMost(2, PARTS)])


@pytest.mark.parametrize(
    ("dose", "rule"),
    [
        (bh.Choice([0, 1, 2]), bh.Forbid({"dose": [0], "amount": (1e-6, None)})),
        (bh.Integer(0, 2), bh.Linear({"amount": 1, "dose": -10}, high=0)),
        (bh.Ordered([0, 1, 2]), bh.Formula("amount^2 <= 100 * dose")),
    ],
)
def test_a_level_that_is_left_a_single_amount_is_tried_and_found(tmp_path, dose, rule):
    space = bh.Space({"dose": dose, "amount": bh.Real(0, 10), "heat": bh.Real(20, 80)}, [rule])
    campaign = bh.Campaign(tmp_path / "s.db", space, "optimize", seed=0)
    rng = np.random.default_rng(0)
    for _ in range(4):
        sheet = campaign.ask(8)
        y = np.where(sheet["dose"] == 0, 3, sheet["amount"] / 10) - ((sheet["heat"] - 50) / 20) ** 2
        campaign.tell(sheet.assign(y=y + 0.05 * rng.normal(size=8)))
    best = campaign.recommend().setting
    assert best == {
        "dose": 0,
        "amount": pytest.approx(0, abs=1e-4),
        "heat": pytest.approx(50, abs=8),
    }


def test_a_study_file_states_every_rule_and_a_known_formula(tmp_path):
    (tmp_path / "s.toml").write_text(
        """
        at_most = [{k = 1, inputs = ["a", "b"]}]
        formula = [{text = "a * heat <= 30"}]
        [inputs]
        heat = {low = 20, high = 80}
        a = {low = 0, high = 1}
        b = {low = 0, high = 1, when = {heat = {low = 50}}, otherwise = 0}
        [goal]
        known = {cost = "0.1 * heat * (1 + b)"}
        limits = {cost = {high = 9}}
        seed = 0
        """
    )
    campaign = bh.Campaign.from_toml(tmp_path / "s.toml")
    for _ in range(3):
        s = campaign.ask(8)
        assert np.allclose(s["cost"], 0.1 * s["heat"] * (1 + s["b"]))
        assert ((s["cost"] <= 9 + 1e-6) & (s["a"] * s["b"] == 0) & (s["a"] * s["heat"] <= 30)).all()
        campaign.tell(s.assign(y=s["a"] / 2 + s["b"]))
    assert campaign.recommend().setting["b"] == pytest.approx(0.8, abs=0.05)
    with pytest.raises(ValueError, match="undefined at"):
        campaign.change(known={"cost": "heat / a"})


# Each rule, and whether a table's rows meet it. An empty cell is NaN.
RULES = [
    (bh.AtMost(1, ["a", "b", "n"]), lambda t: (t[["a", "b", "n"]] > 0).sum(axis=1) <= 1),
    (bh.AtMost(2, ["a", "b", "c"]), lambda t: (t[["a", "b", "c"]] > 0).sum(axis=1) <= 2),
    (bh.Formula("rate * (a + b) <= 0.3"), lambda t: ~(t["rate"] * (t["a"] + t["b"]) > 0.3 + 1e-9)),
    (bh.Formula("c^2 < n + 0.5"), lambda t: ~(t["c"] ** 2 >= t["n"] + 0.5)),
    (
        bh.Linear({"a": 1, "b": 1, "c": 1}, low=1, high=1),
        lambda t: (t[["a", "b", "c"]].sum(axis=1) - 1).abs() < 1e-7,
    ),
    (bh.Forbid({"kind": "p", "c": (1e-6, None)}), lambda t: (t["kind"] != "p") | (t["c"] < 1e-6)),
]
GOALS = [
    {"criterion": "imspe"},
    {"criterion": "optimize"},
    {"criterion": "optimize", "per_batch": "rate"},
    {"criterion": "optimize", "drift": {"rate": 0.01}},
    {"criterion": "contour", "threshold": 0.7},
    {"criterion": "ei"},
    {"objectives": {"y": "max", "z": "min"}},
    {"observed": {"y": 0.7}},
]


@settings(max_examples=8, phases=[Phase.generate], deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from(RULES), min_size=1, max_size=4, unique_by=lambda rule: repr(rule[0])),
    st.sampled_from([{}, {"when": {"kind": ["q", "r"]}}, {"when": {"kind": "q"}, "otherwise": 0}]),
    st.sampled_from([None, 0.1]),
    st.sampled_from(GOALS),
)
@pytest.mark.filterwarnings("ignore")
def test_no_run_and_no_answer_breaks_a_rule(tmp_path_factory, rules, condition, step, goal):
    inputs = {
        "kind": bh.Choice(["p", "q", "r"]),
        "a": bh.Real(0, 1, step=step),
        "b": bh.Real(0, 1, step=step, **condition),
        "c": bh.Real(0, 1, step=step),
        "n": bh.Integer(0, 3),
        "rate": bh.Real(0.1, 10, log=True),
    }
    space, path = bh.Space(inputs, [rule for rule, _ in rules]), tmp_path_factory.mktemp("s")
    campaign = bh.Campaign(path / "s.db", space, seed=0, initial_sites=10, replicates=1, **goal)
    tables, rng = [], np.random.default_rng(0)
    for q in (10, 4, 1):
        tables.append(sheet := campaign.ask(q))
        y = sheet["a"] + sheet["b"].fillna(0) + 0.1 * sheet["n"] + 0.05 * rng.normal(size=q)
        campaign.tell(sheet.assign(y=y, z=sheet["c"] + y**2))
    tables.append(campaign.front() if "objectives" in goal else campaign.ranking())
    for table in tables:
        assert all(holds(table).all() for _, holds in rules)
        if condition:
            idle = table["b"][~table["kind"].isin(np.ravel(condition["when"]["kind"]))]
            assert (idle == 0).all() if "otherwise" in condition else idle.isna().all()


def test_better_sites_outside_the_bounds_do_not_flatten_the_surrogate_within_them():
    X = np.random.default_rng(0).random((40, 2))
    model = bh.fit_hetgp(bh.HomGP(X, X.sum(-1)))
    assert bh.recommend(model, [[0, 0], [0.35, 0.35]]).X.flatten().tolist() == [0.35, 0.35]
