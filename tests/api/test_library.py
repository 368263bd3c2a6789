"""Libraries of classes, other sensors, and several inputs."""

import numpy as np
import numpyro
import pandas as pd
import pytest
import rasterio
import xarray as xr
from files import TRANSFORM, write_tiff
from numpy.testing import assert_allclose
from numpyro.handlers import seed, trace
from scipy.special import logsumexp

import bhmix
from bhmix import metrics, simulate
from bhmix.cli import main
from bhmix.inference.posterior.members import sampling, tables
from bhmix.io import resampling
from bhmix.io.rasters import envi
from bhmix.io.source import open_source
from bhmix.models.likelihoods import Full
from bhmix.space.bands import Bands
from bhmix.space.grid import make_grid

NM = np.linspace(400, 1000, 61)
CLASSES = ["roof", "tree", "soil"]


def spectra(counts, seed=0, nm=NM):
    """Each class has a peak, whose place and height vary."""
    rng, labels = np.random.default_rng(seed), np.repeat(range(3), counts)
    centres = rng.normal(np.array([500, 700, 880])[labels], 15)[:, None]
    values = 0.1 + rng.uniform(0.3, 0.5, centres.shape) * np.exp(-(((nm - centres) / 90) ** 2))
    return pd.DataFrame(values, columns=nm).assign(kind=np.array(CLASSES)[labels])


P = simulate.proportions(3, 300, "sparse")
DATA = np.einsum("nm,mnb->nb", P, spectra(300, 1).values[:, :-1].astype(float).reshape(3, 300, -1))
DATA = pd.DataFrame(np.random.default_rng(0).normal(DATA, 0.003), columns=NM)


@pytest.fixture(scope="module")
def fitted():
    return bhmix.unmix(DATA, library=spectra(8), classes="kind")


def test_fractions_and_intervals_hold_the_classes_variability(fitted):
    means = spectra(8).groupby("kind", sort=False).mean()
    assert_allclose(fitted.vertices, means)
    assert fitted.vertices["vertex"].values.tolist() == CLASSES
    assert fitted.maps["unexplained"].mean() < 0.02
    assert metrics.proportion_rmse(P, fitted.proportions) < 0.04
    assert ((fitted.maps["lower"] <= P) & (fitted.maps["upper"] >= P)).values[P > 0].mean() > 0.8


def test_groups_are_compared_under_a_library(fitted):
    is_roof = P[:, 0] > 0.5
    found = fitted.compare(DATA, np.where(is_roof, "a", "b"))
    true = pd.DataFrame(P).groupby(np.where(is_roof, "a", "b")).mean()
    assert_allclose(found["proportion"].sel(group=["a", "b"]), true, atol=0.03)


def test_the_fast_path_equals_the_numpyro_model():
    """By weighting draws from the NumPyro model's prior with its own likelihood."""
    fit = bhmix.unmix(DATA, library=spectra(2), classes="kind", n_basis=3)
    bundles, params = fit._model.bundles, fit._model.params
    params = params._replace(noise=Full(0.6**2 * np.eye(3)))
    scores, count = fit.coefficients(DATA[:4]).values, 200_000
    with trace() as prior, seed(rng_seed=0), numpyro.plate("draw", count):
        mixture, scale = bundles.sample_mixture(params)
    law = params.noise.distribution(mixture, scale[:, 0], 4.0, None)
    logs = np.array(law.log_prob(scores[:, None]), float)
    weights = np.exp(logs - logsumexp(logs, axis=1, keepdims=True))
    error = np.sqrt((weights**2).sum(axis=1))
    found = sampling.draw_all(table := tables.tabulate(bundles, params), scores, 20_000, 0)
    summary = sampling.describe(table, scores, 20_000, 0, 0.9, 0)
    assert_allclose(summary.mean, found.proportions.mean(axis=1), atol=0.003)
    ends = np.quantile(found.proportions, [0.05, 0.95], axis=1)
    assert_allclose([summary.lower, summary.upper], ends, atol=0.01)
    error = 4 * np.hypot(error, found.ess**-0.5)
    assert error.max() < 0.2
    assert (abs(summary.log_marginal - logsumexp(logs, axis=1) + np.log(count)) < error).all()
    for feature in (np.asarray, np.sign):
        draws, exact = feature(found.proportions), weights @ feature(prior["proportions"]["value"])
        assert (abs(draws.mean(axis=1) - exact) < error[:, None] * draws.std(axis=1) + 2e-3).all()


@pytest.mark.parametrize("counts", [(1, 1, 1), (1, 6, 4993)])
def test_classes_of_any_size(counts):
    fit = bhmix.unmix(DATA[:100], library=spectra(counts), classes="kind")
    assert metrics.proportion_rmse(P[:100], fit.proportions) < 0.09


def test_what_the_library_lacks_is_flagged(fitted):
    data = DATA[:20].copy()
    data[:3] = np.tile(0.3 + 0.25 * np.sin(NM / 25), (3, 1))
    with pytest.warns(bhmix.FitWarning, match="cannot explain 3 of 20"):
        assert fitted.infer(data)["unexplained"].values.tolist() == [1] * 3 + [0] * 17


def test_it_works_with_draws_dask_and_saving(fitted, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    again, some = (
        bhmix.load(tmp_path / "fit.nc"),
        xr.DataArray(DATA.values[:40], {"band": NM}, ("sample", "band")),
    )
    lazy = again.infer(some.chunk(sample=15))["proportion"].compute(scheduler="sync")
    assert_allclose(lazy, fitted.proportions[:40], atol=0.01)
    draws = again.sample(some, log_likelihood=True, posterior_predictive=True)
    assert_allclose(draws.posterior["proportions"].mean(["chain", "draw"]), lazy, atol=0.05)
    assert again.log_likelihood(some).total > again.log_likelihood(some * (1 + NM % 20 / 50)).total


@pytest.mark.parametrize(
    ("units", "convert"), [("µm", lambda x: x / 1e3), ("cm-1", lambda x: 1e7 / x)]
)
def test_a_library_from_another_sensor(fitted, units, convert):
    table = spectra(8, nm=(nm := np.arange(350, 951.0)))
    library = xr.DataArray(1e4 * table[nm].values, {"band": convert(nm)}, ("sample", "band"))
    library["band"].attrs["units"] = units
    fit = bhmix.unmix(DATA, library=library, classes=table["kind"])
    assert_allclose(fit.vertices[:, :-1], fitted.vertices.sel(band=slice(940)), atol=0.003)
    assert all(
        words in " ".join(fit.notes) for words in (f"from {units} to nm", "0.0001", "56 of 61")
    )


def test_resampling_uses_the_bands_widths():
    nm = np.arange(400, 1000.0)
    line = open_source(np.exp(-(((nm - 700) / 10) ** 2) / 2)[None], nm)
    bands = Bands(make_grid(np.array([670.0, 700, 720])), "nm", np.full(3, 47.1))
    expected = 10 / 500**0.5 * np.exp(-((bands.grid.points - 700) ** 2) / 1000)
    assert_allclose(resampling.resampled(line, nm, bands).load()[0], expected, atol=0.005)


def test_the_command_takes_classes_from_beside_an_envi_library_and_two_scenes(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    table, names = spectra(8), [f"red clay tile {i}" for i in range(24)]
    library = xr.DataArray(table[NM].values, {"vertex": names, "band": NM})
    envi.write_library(tmp_path / "lib.sli", library)
    pd.DataFrame({"spectra names": names, "level_1": table["kind"]})[::-1].to_csv(
        "lib.csv", index=False
    )
    write_tiff("a.tif", DATA.values[:120].reshape(10, 12, -1))
    DATA[120:].to_csv("b.csv", index_label="name")
    words = "unmix a.tif b.csv --library lib.sli --classes level_1 -qo out"
    assert main(words.split()) == 0
    with rasterio.open("out/a/proportions.tif") as file:
        assert file.transform == TRANSFORM and list(file.descriptions) == CLASSES
        assert metrics.proportion_rmse(P[:120], file.read().reshape(3, -1).T) < 0.05
    written = pd.read_csv("out/b/proportions.csv", index_col=0)
    assert_allclose(written, bhmix.load("out/fit.nc").proportions["b"], atol=1e-6)


def test_two_inputs_on_different_grids_share_their_vertices(fit, truth):
    fine = np.linspace(0.1, 0.995, 359)
    rows = [np.interp(fine, truth.data["band"], row) for row in truth.data.values[300:]]
    inputs = {
        "june": truth.data[:300],
        "july": xr.DataArray(rows, {"band": fine}, ("sample", "band")),
    }
    both = bhmix.unmix(inputs, 3)
    assert both.vertices.sizes["band"] == 90 and "'july' was resampled" in " ".join(both.notes)
    found = np.vstack(list(both.proportions.values()))
    assert metrics.proportion_rmse(fit.proportions, found) < 0.03
    assert_allclose(both.infer(inputs)["july"]["proportion"], both.proportions["july"], atol=1e-4)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (DATA, {"library": spectra(3, nm=NM + 1000), "classes": "kind"}, "no bands in common"),
        (DATA, {"library": spectra(3), "classes": "level"}, "no column 'level'.*'kind'"),
        (DATA, {"library": spectra(1), "classes": ["a", None, "b"]}, "Spectrum 2 .* no class"),
        (DATA, {"library": spectra(1), "classes": ["a", "b"]}, "one label for each"),
        (DATA, {"library": spectra(1), "classes": "kind", "spatial": True}, "spatial cannot be"),
        (DATA, {"library": spectra(1), "classes": "kind", "alpha": 1}, "alpha cannot be"),
        (
            {"a": DATA, "b": DATA.set_axis(NM + 1000, axis=1)},
            {"n_vertices": 3},
            "no bands in common",
        ),
    ],
)
def test_clear_errors(data, options, cause):
    with pytest.raises(ValueError, match=cause):
        bhmix.unmix(data, **options)
