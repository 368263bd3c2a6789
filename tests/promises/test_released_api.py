"""A program written against the released `docs/api.md`. It may grow, but no line may change."""

import inspect
import subprocess
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from numpyro.infer import Predictive

import bhmix
from bhmix.cli import main

# Each name's arguments, in order and with their defaults. After the star they are keywords.
SIGNATURES = {
    "unmix": "data n_vertices grid=None seed=0 * alpha=0.0 noise=None spread='auto' smoothing=0.0 "
    "known_vertices=None mask=None drop_bands=None n_basis=None n_splines=None method='default' "
    "sampler='hmc' start=None restarts=3 max_iterations=None batch_fraction=None "
    "batch_per='update' device=None progress=True",
    "select": "data max_vertices=None grid=None seed=0 * alpha=0.0 noise=None mask=None "
    "drop_bands=None device=None progress=True",
    "read": "path variable=None * band_axis=None samples=None band_column=None value_column=None "
    "sample_column=None group_column=None decimal=None encoding=None",
    "to_densities": "table value group bins=None log=False",
    "load": "path",
    "mixture_model": "params scores=None n_observations=None scale=1.0 dof=inf",
    "Params": "vertices noise_cov ilr_mean ilr_cov",
    "Fit.infer": "self data level=0.9 * draws=200 chains=2 sampler='hmc' seed=0 mask=None "
    "vertex_uncertainty device=None progress=True",
    "Fit.sample": "self data draws=200 chains=2 sampler='hmc' * seed=0 log_likelihood=False "
    "posterior_predictive=False device=None",
    "Fit.vertex_bands": "self level=0.9",
    "Fit.abundances": "self data * normalize=False",
    "Fit.reconstruct": "self proportions",
    "Fit.log_likelihood": "self data * draws=400 seed=0",
    "Fit.predictive_check": "self data * seed=0",
    "Fit.coefficients": "self data",
    "Fit.noise_scale": "self data",
    "Fit.save": "self path",
    "plots.vertices": "fit data=None level=0.9",
    "plots.proportions": "result",
    "plots.uncertainty": "result",
    "plots.residuals": "result",
    "plots.simplex": "result",
    "plots.scree": "fit",
    "plots.convergence": "fit",
    "plots.predictive_check": "fit data",
    "plots.selection": "table",
    "plots.write_report": "fit path data=None",
    "space.Grid": "points weights scale='linear'",
    "space.Components": "grid mean curves variances",
    "space.make_grid": "points * weights=None scale=None",
    "space.normalize": "densities grid=None",
    "space.replace_zeros": "values grid=None",
    "space.clr": "densities grid=None",
    "space.clr_inverse": "curves grid=None",
    "space.ilr": "proportions",
    "space.ilr_inverse": "coordinates",
    "space.perturb": "first second grid=None",
    "space.power": "densities exponent grid=None",
    "space.inner_product": "first second grid=None",
    "space.mix": "proportions vertices grid=None",
    "space.mix_linear": "proportions vertices grid=None",
    "space.spline_basis": "grid n_splines",
    "space.smooth": "curves n_splines grid=None",
    "space.roughness_matrix": "curves grid=None",
    "space.sfpca": "densities grid=None n_splines=None",
    "simulate.beta_vertices": "n_vertices * n_draws=100 n_bins=100 n_splines=23 seed=0",
    "simulate.mixtures": "vertices n_observations=500 * ilr_mean=0.0 ilr_cov=4.0 noise=0.01 "
    "alpha=0.0 n_splines=23 grid=None seed=0",
    "metrics.match_vertices": "true fitted grid=None by='distance'",
    "metrics.vertex_error": "true fitted grid=None",
    "metrics.l2_error": "true fitted grid=None",
    "metrics.spectral_angle": "true fitted",
    "metrics.proportion_rmse": "true fitted",
    "baselines.vca": "data n_vertices grid=None seed=0 * space='linear' train_fraction=1.0",
    "baselines.nfindr": "data n_vertices grid=None seed=0 * space='linear'",
    "datasets.indian_pines": "",
    "sklearn.Unmixer": "n_vertices=3 * grid=None alpha=0.0 noise=None spread='auto' smoothing=0.0 "
    "n_basis=None known_vertices=None seed=0",
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    function = bhmix
    for part in name.split("."):
        function = getattr(function, part)
    now = inspect.signature(function).parameters
    placed, _, keywords = (part.split() for part in SIGNATURES[name].partition("*"))
    released = dict(word.partition("=")[::2] for word in placed + keywords)
    assert list(now)[: len(placed)] == list(released)[: len(placed)]
    assert all(p.kind == p.POSITIONAL_OR_KEYWORD for p in list(now.values())[: len(placed)])
    for argument, default in released.items():
        assert argument in now and (not default or repr(now[argument].default) == default)
    assert all(p.default is not p.empty for p in now.values() if p.name not in released)


def test_a_program_that_uses_every_option_and_result(truth, tmp_path):
    data, grid = truth.data.values, truth.data["band"].values
    fit = bhmix.unmix(
        data,
        3,
        grid,
        1,
        alpha="auto",
        noise="isotropic",
        spread=0.1,
        smoothing=1e-9,
        known_vertices={"a": truth.vertices[0]},
        mask=np.arange(500) > 0,
        drop_bands=[(0.99, 1)],
        n_basis=5,
        n_splines=30,
        method="default",
        sampler="hmc",
        start=truth.vertices,
        restarts=1,
        max_iterations=100,
        batch_fraction=1,
        batch_per="update",
        device="cpu",
        progress=False,
    )
    assert isinstance(fit, bhmix.Fit) and isinstance(bhmix.__version__, str)
    assert fit.vertices.dims == ("vertex", "band") and fit.proportions.shape == (500, 3)
    assert bhmix.metrics.vertex_error(truth.vertices[:, :99], fit.vertices) < 0.1
    vertices, noise_cov, ilr_mean, ilr_cov = fit.params
    assert isinstance(fit.params, bhmix.Params) and isinstance(ilr_cov, np.ndarray)
    assert (vertices.shape, noise_cov.shape, ilr_mean.shape) == ((6, 3), (6, 6), (2,))
    assert (fit.alpha, fit.spread, fit.dof, fit.converged) == (0, 0.1, np.inf, True)
    assert fit.settings["known_vertices"] == ["a"] and fit.settings["n_vertices"] == 3
    assert fit.selection["alpha"].attrs["choice"] == 0
    assert {"bend", "log_likelihood"} <= set(fit.selection["alpha"])
    assert {"change", "criterion", "noise_variance", "ilr_variance"} <= set(fit.history)
    assert_allclose(fit.explained_variance.sum(), 1)
    assert "1 bands" in fit.notes[0] and isinstance(fit.warnings, list)

    some = data[1:5]
    how = {"draws": 100, "chains": 2, "sampler": "hmc", "seed": 1, "device": "cpu"}
    maps = fit.infer(some, 0.8, mask=[1, 1, 1, 1], vertex_uncertainty=True, progress=False, **how)
    fields = {"proportion", "mode", "sd", "lower", "upper", "residual", "ess", "rhat"}
    assert fields <= set(maps) and fields <= set(fit.maps)
    assert_allclose(maps["proportion"], fit.proportions[1:5], atol=0.03)
    draws = fit.sample(some, log_likelihood=True, posterior_predictive=True, **how)
    assert draws.posterior["proportions"].dims == ("chain", "draw", "sample", "vertex")
    assert draws.log_likelihood["scores"].shape == draws.sample_stats["lp"].shape == (2, 100, 4)
    assert draws.posterior_predictive["scores"].shape[2:] == draws.observed_data["scores"].shape
    bands = fit.vertex_bands(0.8)
    assert (bands["lower"] <= fit.vertices).all() and (fit.vertices <= bands["upper"]).all()
    assert_allclose(fit.abundances(some, normalize=True).sum("vertex"), 1)
    assert_allclose(fit.reconstruct(np.eye(3)), fit.vertices)
    likelihood = fit.log_likelihood(some, draws=100, seed=1)
    assert_allclose(likelihood.total, likelihood.pointwise.sum())
    assert likelihood.standard_error > 0
    check = fit.predictive_check(data, seed=1)
    assert {"observed", "replicated"} <= set(check) and check.attrs["divergence"] < 0.1
    scores, scale = fit.coefficients(some).values, fit.noise_scale(some).values
    simulate = Predictive(bhmix.mixture_model, num_samples=1)
    sites = simulate(jax.random.key(0), fit.params, scores, scale=scale, dof=fit.dof)
    assert {"z", "proportions", "scores"} == set(sites)
    fit.save(tmp_path / "fit.nc")
    assert_allclose(bhmix.load(tmp_path / "fit.nc").vertices, fit.vertices)

    plots = bhmix.plots
    alone = plots.proportions, plots.uncertainty, plots.residuals, plots.simplex, plots.scree
    figures = [draw(fit) for draw in (*alone, plots.convergence)]
    figures += [plots.vertices(fit, data, 0.8), plots.predictive_check(fit, data)]
    figures.append(plots.selection(fit.selection["alpha"]))
    assert all(isinstance(figure, Figure) for figure in figures)
    plt.close("all")
    plots.write_report(fit, tmp_path / "report.html")
    assert "<img" in (tmp_path / "report.html").read_text("utf-8")


def test_a_program_that_uses_the_modules(truth):
    space, metrics, true = bhmix.space, bhmix.metrics, truth.vertices.values
    grid = space.make_grid(truth.data["band"].values)
    assert isinstance(grid, space.Grid) and isinstance(space.sfpca(true, grid), space.Components)
    clr = space.clr(space.replace_zeros(true, grid), grid)
    assert_allclose(space.clr_inverse(clr, grid), space.normalize(true, grid))
    halves = space.power(true, 0.5, grid)
    assert_allclose(space.perturb(halves[0], halves[1], grid), space.mix([0.5, 0.5, 0], true, grid))
    assert_allclose(space.mix_linear(np.eye(3), true, grid), true)
    assert_allclose(space.inner_product(true, true, grid), grid.integrate(clr**2))
    assert_allclose(space.ilr(space.ilr_inverse([1, 2])), [1, 2])
    assert_allclose(space.smooth(clr, 23, grid), clr, atol=1e-9)
    assert space.roughness_matrix(space.spline_basis(grid, 5), grid).shape == (5, 5)

    data, vertices, proportions = bhmix.simulate.mixtures(bhmix.simulate.beta_vertices(3), alpha=1)
    for method in (bhmix.baselines.vca, bhmix.baselines.nfindr):
        found = method(data, 3)
        assert found.abundances.shape == proportions.shape
        assert metrics.spectral_angle(vertices, found.vertices) < 0.3
    assert metrics.match_vertices(true, true[::-1]).tolist() == [2, 1, 0]
    assert metrics.vertex_error(true, true) == metrics.l2_error(true, true) == 0
    assert metrics.proportion_rmse(proportions, proportions) == 0
    assert bhmix.datasets.indian_pines().shape == (145, 145, 200)
    assert bhmix.sklearn.Unmixer(3).fit(truth.data.values).components_.shape == (3, 100)
    raw = pd.DataFrame({"x": [0.5, 1.5, 0.5, 0.5], "g": list("aabb")})
    assert bhmix.to_densities(raw, "x", "g", [0, 1, 2]).shape == (2, 2)
    assert issubclass(bhmix.ConvergenceWarning, bhmix.FitWarning)
    assert issubclass(bhmix.DataWarning, UserWarning)


COMMON = "-o --output --overwrite --seed --device -q --quiet "
READING = (
    "--variable --band-axis --samples --band-column --value-column --sample-column "
    "--group-column --decimal --encoding --drop-bands --mask "
)
SAMPLING = "--level --draws --vertex-uncertainty --block-size --scheduler "
FLAGS = {
    "demo": COMMON,
    "unmix": f"{COMMON}{READING}{SAMPLING} -m --n-vertices --alpha --noise --spread --smoothing "
    "--known-vertices --n-basis --n-splines --method --sampler --batch-fraction --restarts "
    "--max-iterations",
    "apply": COMMON + READING + SAMPLING,
    "select": f"{COMMON}{READING} --max-vertices --alpha --noise",
}


@pytest.mark.parametrize("command", FLAGS)
def test_every_flag_is_still_there(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(FLAGS[command].split()) <= set(capsys.readouterr().out.replace(",", " ").split())


def test_a_script_that_uses_the_flags(truth, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(truth.data.values[:80], [f"s{i}" for i in range(80)], 400 + np.arange(100))
    frame.to_csv("x.csv", index_label="name")
    frame[:1].to_csv("known.csv", index_label="name")
    np.save("mask.npy", np.ones(80))
    assert_allclose(bhmix.read("x.csv", samples="rows", decimal=".", encoding="utf-8"), frame)
    shared = (
        "x.csv --overwrite --seed 1 --device cpu --quiet --samples rows --decimal . "
        "--encoding utf-8 --drop-bands 400-401 --mask mask.npy"
    )
    sampling = "--level 0.8 --draws 100 --vertex-uncertainty --block-size 80"
    scripts = {
        f"unmix {shared} {sampling} --output a --n-vertices 3 --alpha 0 --noise isotropic "
        "--spread 0.1 --smoothing 0 --known-vertices known.csv --n-basis 5 --n-splines 30 "
        "--method default --sampler hmc --batch-fraction 1 --restarts 1 --max-iterations 50": (
            "a/fit.nc a/vertices.csv a/proportions.csv a/vertices.png a/report.html"
        ),
        f"apply a/fit.nc {shared} {sampling} -o b": "b/proportions.csv b/uncertainty.png",
        f"select {shared} -o c --max-vertices 3 --alpha 0 --noise isotropic": (
            "c/selection.csv c/selection.png"
        ),
    }
    for script, results in scripts.items():
        assert main(script.split()) == 0
        assert all((tmp_path / name).stat().st_size for name in results.split())
    assert bhmix.select(frame, 3, progress=False).attrs["choice"] == 3
    printed = subprocess.check_output([sys.executable, "-m", "bhmix", "--version"], text=True)
    assert printed == f"bhmix {bhmix.__version__}\n"
