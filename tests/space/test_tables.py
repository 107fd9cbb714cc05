"""A user's table is read by name, or refused with the column, the rows and the remedy."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import botorch_hetgp as bh
from tests.oracles import close, runs
from tests.space.lab import SOLVENTS, SPACE, lab_model, lab_runs


def with_cells(column, rows, value):
    table = lab_runs().astype({column: object})
    table.loc[rows, column] = value
    return table


FAULTS = {
    "missing": (lab_runs().rename(columns={"rate": "rates"}), "column 'rate'.*nearest.*'rates'"),
    "repeated": (lab_runs().assign(**{"Rate ": 0.1, "RATE": 0.1}).drop(columns="rate"), "repeats"),
    "level": (with_cells("solvent", [3, 7], "etanol"), "'solvent', rows 3 and 7.*is 'ethanol'"),
    "empty level": (with_cells("solvent", [4], " "), "empty cell.*'solvent', row 4.*Fill"),
    "empty": (with_cells("rate", [5], None), "empty cell.*'rate', row 5.*Fill"),
    "comma": (with_cells("rate", [2], "1,500"), "'1,500'.*'rate', row 2.*decimal"),
    "text": (with_cells("workers", [2], "many"), "'many'.*'workers', row 2"),
    "fraction": (with_cells("workers", [9], 2.5), "fraction 2.5.*'workers', row 9.*Real"),
    "zero": (with_cells("rate", [1], 0), "zero.*'rate', row 1.*log"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_wherever_a_table_is_taken(fault):
    (table, message), model = FAULTS[fault], lab_model()
    for use in (
        lambda: bh.HetGP(table, table["yield"], bounds=SPACE),
        lambda: model.predict(table),
        lambda: bh.update_hetgp(model, table, table["yield"]),
        lambda: bh.quantile(model, table, 0.5),
        lambda: bh.optimize_batch(bh.LogKG(model, SPACE), SPACE, 2, X_pending=table),
    ):
        with pytest.raises(ValueError, match=message):
            use()


def test_a_faulty_response_is_named_by_the_tables_own_index():
    table = with_cells("yield", [2], "n/a").rename(index=lambda row: f"run{row}")
    with pytest.raises(ValueError, match="'yield', row run2"):
        bh.HetGP(table, table["yield"], bounds=SPACE)


@given(order=st.permutations(range(5)), spell=st.sampled_from([str.upper, " {} ".format, str]))
def test_order_case_and_spaces_change_no_prediction(order, spell):
    table = lab_runs().set_index(np.arange(90)[::-1] + 5)
    other = table.assign(solvent=table["solvent"].map(spell)).iloc[:, order].rename(columns=spell)
    predicted = lab_model().predict(other)
    assert predicted.index.equals(table.index) and list(predicted) == ["mean", "sd", "noise_sd"]
    X = torch.from_numpy(np.c_[table.iloc[:, :2], table["solvent"].map(SOLVENTS.index)])
    posterior = lab_model().posterior(X)
    expected = [posterior.mean, posterior.variance.sqrt(), lab_model().noise_variance(X).sqrt()]
    close(predicted.to_numpy().copy(), torch.cat(expected, -1))


def test_levels_that_differ_only_in_case_must_be_spelled_exactly():
    space = bh.Space({"metal": bh.Choice(["Co", "CO", "Fe"])})
    assert space.to_tensor({"metal": ["CO", "Co", "fe"]}).flatten().tolist() == [1, 0, 2]
    with pytest.raises(ValueError, match="ambiguous level 'co'"):
        space.to_tensor({"metal": ["co"]})


def test_boolean_nullable_and_categorical_dtypes_are_read():
    table = lab_runs()
    for other in (
        table.convert_dtypes(),
        table.astype({"solvent": "category", "workers": "category"}),
        table.astype(str),
    ):
        assert torch.equal(SPACE.to_tensor(other), SPACE.to_tensor(table))
    flags = bh.Space({"stir": bh.Choice([False, True])})
    for dtype in (bool, "boolean", str):
        column = pd.Series([True, False]).astype(dtype)
        assert flags.to_frame(pd.DataFrame({"stir": column}))["stir"].tolist() == [True, False]


def test_replicates_survive_a_csv_file():
    model, table = lab_model(), pd.read_csv(io.StringIO(lab_runs().to_csv()))
    updated = bh.update_hetgp(model, table, table["yield"], refit=False)
    assert updated.replicates.counts.tolist() == [6] * 30


def test_a_model_fitted_to_a_table_without_a_space_reads_by_name():
    X, Y = runs()
    table = pd.DataFrame(X.numpy(), columns=["a", "b"])
    model = bh.fit_hetgp(bh.HetGP(table, Y))
    expected = model.posterior(X).mean
    close(model.posterior(table[["b", "a"]].assign(c=1)).mean, expected)
    with pytest.warns(UserWarning, match="by position"):
        close(model.posterior(table.set_axis(["u", "v"], axis=1)).mean, expected)
    with pytest.raises(ValueError, match="missing the column 'b'"):
        model.posterior(table.set_axis(["v", "a"], axis=1))
    assert list(bh.optimize_batch(bh.LogKG(model, model.bounds), model.bounds, 2).frame) == [
        "a",
        "b",
    ]


@pytest.mark.parametrize("kind", ["datetime64", "timedelta64"])
def test_times_give_the_same_prediction_at_any_resolution(kind):
    times = (np.arange(12) * 86_400 + 1_700_000_000).astype(f"{kind}[s]")
    model = bh.fit_hetgp(bh.HetGP(pd.DataFrame({"t": times}), np.sin(np.arange(12) / 2)))
    for unit in ("s", "ms", "ns"):
        other = times.astype(f"{kind}[{unit}]")
        for X in (pd.DataFrame({"t": other}), other):
            close(model.posterior(X).mean, np.sin(np.arange(12) / 2), atol=0.05)
    best = bh.recommend(model).to_frame()
    assert best["t"][0] == times[3]


def test_results_come_back_labelled():
    model, table = lab_model(), lab_runs()
    best = bh.recommend(model, SPACE).to_frame()
    assert list(best) == [*SPACE.names, "mean", "sd", "noise_sd", "runs", "low", "high", "regret"]
    assert best["solvent"][0] == "ethanol" and best["workers"][0] in (4, 5, 6)
    assert 7e-4 < best["rate"][0] < 1.4e-3
    close(model.predict(best)["mean"][0], best["mean"][0])
    indices = bh.sensitivity(model, SPACE).to_frame()
    assert indices["noise_total"].idxmax() == "solvent" and indices["mean_total"].idxmax() == "rate"
    models = [cls(table, table["yield"], bounds=SPACE) for cls in (bh.HomGP, bh.HetGP)]
    assert bh.compare_models(models).to_frame()["score"].idxmax() == "HetGP"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bh.Real(1, 0), "reversed"),
        (lambda: bh.Real(0, 1, log=True), "no log"),
        (lambda: bh.Real(0, 1, step=2), "step"),
        (lambda: bh.Integer(0.5, 3), "whole number"),
        (lambda: bh.Choice("abc"), "Pass a list"),
        (lambda: bh.Choice(["a", "a"]), "once"),
        (lambda: bh.Linear({"a": 1}), "limits nothing"),
        (lambda: bh.Space({"a": (0, 1)}), "Real"),
        (
            lambda: bh.Space(SPACE.inputs, [bh.Linear({"worker": 1}, high=2)]),
            "nearest is 'workers'",
        ),
        (lambda: bh.Space(SPACE.inputs, [bh.Linear({"solvent": 1}, high=2)]), "Choice"),
        (lambda: lab_model().posterior([[0.01, 2, 0.5]]), "its index"),
        (lambda: bh.recommend(lab_model(), bh.Space({"rate": bh.Real(1, 2)})), "missing"),
    ],
)
def test_a_bad_declaration_is_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
