import pytest
import torch
from gpytorch.priors import GammaPrior

from benchmarks.hard_cases import draw
from botorch_hetgp import (
    Estimate,
    HetGP,
    HomTP,
    StochasticKriging,
    fit_hetgp,
    load_model,
    save_model,
    update_hetgp,
)
from tests.oracles import DATA, FAMILY, close, fitted, runs, tensor
from tests.space.lab import SPACE, lab_model, lab_runs, mixture_model

X, Y = runs()
POINTS = tensor([[0.2, 0.7], [1.1, -0.1]])

MODELS = {cls.__name__: lambda cls=cls: fitted(cls) for cls in FAMILY} | {
    "unfitted": lambda: HetGP(X, Y),
    "given variances": lambda: fit_hetgp(HetGP(X, Y, 0.1 + X[:, :1])),
    "joint": lambda: fitted(objective="joint", warp=False, kernel="gaussian"),
    "settings": lambda: fit_hetgp(
        HetGP(
            X,
            Y,
            mean=1.0,
            ard=False,
            warp=(1, 2),
            outputscale=Estimate(start=2.0, prior=GammaPrior(2.0, 1.0)),
        )
    ),
    "log": lambda: fit_hetgp(HetGP(X, Y.exp(), response="log")),
    "sqrt": lambda: fit_hetgp(HomTP(X, Y.exp(), response="sqrt", kernel="auto")),
    "guarded": lambda: fit_hetgp(HetGP(*draw("waiting", 1)[:2])),
    "not refitted": lambda: update_hetgp(fitted(), POINTS, [0.0, 1.0], refit=False),
    "thin site": lambda: update_hetgp(fitted(StochasticKriging), POINTS, [0.0, 1.0]),
}


def predictions(model):
    posterior = model.posterior(POINTS, observation_noise=True)
    return torch.cat([posterior.mean, posterior.variance, model.noise_variance(POINTS)])


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_model_predicts_and_updates_as_the_saved_one(name, tmp_path, device):
    model, path = MODELS[name](), tmp_path / "model.pt"
    save_model(model, path)
    assert torch.load(path, weights_only=True)["version"] == 4
    loaded = load_model(path, device=device)
    assert (
        type(loaded) is type(model)
        and predictions(loaded).device.type == device
        and repr(loaded) == repr(model)
    )
    close(predictions(loaded), predictions(model))
    new = (X[:1], Y[:1].abs(), *([[0.2]] if name == "given variances" else []))
    close(
        predictions(update_hetgp(loaded, *new)), predictions(update_hetgp(model, *new)), rtol=1e-5
    )


def test_a_model_conditioned_with_its_own_noise_is_saved_whole(tmp_path):
    model = fitted().condition_on_observations(POINTS, [0.0, 1.0], noise=[0.3, 0.0])
    save_model(model, tmp_path / "model.pt")
    close(predictions(load_model(tmp_path / "model.pt")), predictions(model), rtol=1e-6)


@pytest.mark.parametrize(
    "name", [cls.__name__ for cls in FAMILY] + ["given variances", "joint", "settings"]
)
def test_files_of_version_1_open_with_their_predictions(name):
    folder = DATA / "models_v1"
    model = load_model(folder / f"{name.replace(' ', '_')}.pt")
    close(predictions(model), torch.load(folder / "predictions.pt")[name])


@pytest.mark.parametrize("name", ["HetTP", "guarded", "log", "sqrt"])
def test_files_of_version_2_open_with_their_predictions(name):
    folder = DATA / "models_v2"
    model = load_model(folder / f"{name}.pt")
    close(predictions(model), torch.load(folder / "predictions.pt")[name])
    assert ("guard" in repr(model)) == (name == "guarded")


def test_a_model_keeps_its_space_and_its_column_names(tmp_path):
    table = lab_runs()
    named = fit_hetgp(HetGP(table[["rate", "workers"]], table["yield"]))
    for model in (lab_model(), mixture_model(), named):
        save_model(model, tmp_path / "model.pt")
        loaded, rows = load_model(tmp_path / "model.pt"), model.reader.frame(model.runs.X)
        assert loaded.space == model.space and repr(loaded) == repr(model)
        close(loaded.posterior(rows.iloc[:, ::-1]).mean, model.posterior(rows).mean)


def test_a_file_of_version_2_opens_with_its_space():
    model = load_model(DATA / "models_v2" / "space.pt")
    predicted = model.predict({"solvent": "oil", "workers": 3, "rate": 0.01})
    assert model.space == SPACE
    close(predicted.iloc[0].tolist(), [-2.463153115, 0.215785669, 0.905376347])


@pytest.mark.parametrize("name", ["HetGP", "HetTP"])
def test_a_file_of_version_1_takes_further_runs_as_a_new_model_does(name):
    old = load_model(DATA / "models_v1" / f"{name}.pt")
    updated = [update_hetgp(model, X[:1], Y[:1]) for model in (old, fitted(type(old)))]
    close(*map(predictions, updated), rtol=0.1)


def test_a_save_that_fails_leaves_the_old_file_whole(tmp_path):
    resource, path = pytest.importorskip("resource"), tmp_path / "model.pt"
    save_model(fitted(), path)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    large = HetGP(X.repeat(20_000, 1), Y.repeat(20_000, 1))
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000_000, limits[1]))
    try:
        with pytest.raises((OSError, RuntimeError)):
            save_model(large, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_bad_files_are_refused_with_their_name_and_the_cause(tmp_path):
    path = tmp_path / "model.pt"
    save_model(fitted(), path)
    whole, contents = path.read_bytes(), torch.load(path)
    for write, cause in [
        (lambda: path.write_bytes(whole[:-200]), "truncated"),
        (lambda: path.write_bytes(b""), "truncated"),
        (lambda: torch.save(fitted(), path), "not written by save_model"),
        (lambda: torch.save(fitted().state_dict(), path), "not a botorch-hetgp model"),
        (lambda: torch.save(contents | {"version": 5}, path), "newer"),
        (lambda: torch.save(contents | {"Y": contents["Y"] + 1e-9}, path), "damaged"),
    ]:
        write()
        with pytest.raises(ValueError, match=f"model.pt.*{cause}"):
            load_model(path)
