"""Narrow designs, amounts, shares by weight, powders and shifted peaks."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS

import bhmix
import bhmix.plots
from bhmix.inference.posterior import summaries
from bhmix.inference.posterior.draws import ChainSettings
from bhmix.inference.samplers import SAMPLERS
from bhmix.models.likelihoods import Isotropic
from bhmix.models.mixing import Intimate
from bhmix.models.params import Observations, Parameters
from bhmix.models.priors import IlrStudent
from bhmix.models.reduced import reduce
from bhmix.models.score_model import model_of_scores
from bhmix.models.weights import as_mass_fractions
from bhmix.space.grid import as_grid

X = np.arange(80.0)
P = np.random.default_rng(0).dirichlet(np.full(3, 0.7), 60)


def peaks(centres, width=9.0):
    return np.exp(-(((X - np.asarray(centres, float)[..., None]) / width) ** 2))


PURE = 0.1 + 0.5 * peaks([18, 40, 61])


def noisy(values, sd=0.002):
    return values + np.random.default_rng(1).normal(0, sd, values.shape)


def first(recipes, count):
    return np.where(np.arange(len(recipes))[:, None] < count, recipes, np.nan)


def fitted(data, *arguments, mixing="linear", **options):
    return bhmix.unmix(data, *arguments, mixing=mixing, progress=False, **options)


def rmse(found, true):
    return np.sqrt(np.mean((np.asarray(found) - true) ** 2))


def cover(maps, true):
    return np.mean((maps["lower"].values <= true) & (true <= maps["upper"].values))


def closed(amounts):
    return amounts / amounts.sum(axis=-1, keepdims=True)


def reflectance(w, incidence=30, emergence=0):
    a, b = np.cos(np.radians([incidence, emergence]))
    h = [(1 + 2 * x) / (1 + 2 * x * np.sqrt(1 - w)) for x in (a, b)]
    return w * h[0] * h[1] / (4 * (a + b))


@pytest.mark.parametrize("salt", [0.003, 0.0], ids=["hardly varies", "is fixed"])
def test_a_narrow_design_is_a_calibration(salt, tmp_path):
    solids = [0.2, 0.15, 0.03] + np.random.default_rng(2).uniform(-1, 1, (60, 3)) * [
        0.03,
        0.02,
        salt,
    ]
    true, four = np.column_stack([1 - solids.sum(1), solids]), 0.1 + 0.5 * peaks([10, 30, 50, 70])
    fit = fitted(noisy(true @ four, 0.001), known_proportions=first(true, 24))
    error = rmse(fit.proportions[24:], true[24:])
    assert error < 0.1 * true.std(axis=0).max() and not fit.warnings
    assert 0.6 < fit.selection["known_proportions"].attrs["rmse"] / error < 1.6
    assert cover(fit.maps.isel(sample=slice(24, None)), true[24:]) > 0.8
    fit.save(tmp_path / "fit.nc")
    beyond = np.array([[0.37, 0.45, 0.15, 0.03]])
    maps = bhmix.load(tmp_path / "fit.nc").infer(noisy(beyond @ four, 0.001))
    assert_allclose(maps["proportion"], beyond, atol=0.015)
    assert maps["unexplained"] == 1
    assert len(bhmix.plots.calibration(fit).axes) == 4


@pytest.mark.parametrize("solvent", [0, 1])
def test_concentrations_come_back_in_their_unit(solvent):
    amounts = np.random.default_rng(3).uniform(0.5, 12, (60, 3))
    amounts[0] = 0  # a blank
    data = noisy(amounts @ peaks([18, 40, 61]) / 20 + solvent * peaks(30, 25))
    fit = fitted(data, known_proportions=first(amounts, 20))
    assert rmse(fit.maps["amount"], amounts) < 0.05
    assert rmse(fit.proportions[1:], closed(amounts[1:])) < 0.005
    assert "taken as amounts" in fit.notes[0]


@pytest.mark.parametrize("count", [1, 20])
def test_recipes_turn_shares_of_signal_into_shares_of_weight(count):
    true = np.vstack([[0.3, 0.3, 0.4], P[1:]])
    data = noisy(closed(true * [2, 1, 0.5]) @ PURE)
    known = {"known_vertices": PURE} if count == 1 else {}
    fit = fitted(data, known_proportions=first(true, count), **known)
    assert rmse(fit.proportions, true) < 0.006
    # The samples share the factors' error, so over seeds one fit covers 0.87 with an sd of 0.08.
    assert cover(fit.maps.isel(sample=slice(count, None)), true[count:]) > 0.7
    assert_allclose(fit.vertices, PURE, atol=0.01)
    assert_allclose(fit.reconstruct(true), data, atol=0.015)


def test_the_recipes_prior_and_the_factors_agree_with_nuts():
    prior, factors = IlrStudent(np.array([0.2, -0.3]), 0.05 * np.eye(2)), np.array([1.5, 1, 0.7])
    params = Parameters(np.eye(3) + 0.2, Isotropic(0.03**2 * np.eye(3)), prior, 0.05)
    scores = np.array([[0.6, 0.5, 0.5], [1.0, 0.3, 0.3]])
    reduced = as_mass_fractions(reduce(params, Observations.gaussian(scores)), factors)
    settings = ChainSettings(SAMPLERS["hmc"], 2, 200, 0, 1)
    fast = summaries.summarise(reduced, np.arange(2, dtype="u4"), settings, 0.9)
    mcmc = MCMC(NUTS(model_of_scores), num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0), params, scores, 2, 1.0, np.inf, None, factors)
    exact = np.asarray(mcmc.get_samples()["proportions"])
    assert (np.abs(fast.proportion - exact.mean(axis=0)) < 0.15 * exact.std(axis=0)).all()
    assert_allclose(fast.sd, exact.std(axis=0), rtol=0.1)


def test_an_interferent_is_flagged_and_widens_its_intervals():
    fit, data = fitted(noisy(P @ PURE), known_proportions=first(P, 20)), noisy(P @ PURE)
    data[-1] += 0.1 * peaks(33, 5)
    with pytest.warns(bhmix.FitWarning, match="cannot explain 1 of 60"):
        maps = fit.infer(data)
    assert np.flatnonzero(maps["unexplained"]).tolist() == [59]
    assert cover(maps.isel(sample=-1), P[-1]) == 1


def test_left_out_recipes_choose_a_baseline():
    rng = np.random.default_rng(4)
    data = noisy(P @ PURE) + rng.normal(0, 0.2, (60, 3)) @ np.vander(X / 40 - 1, 3).T
    fit = fitted(data, known_proportions=first(P, 6))
    assert fit.settings["baseline"] in (1, 2) and rmse(fit.proportions, P) < 0.01


@given(st.floats(0, 1), st.floats(0, 80), st.floats(0, 80))
def test_albedo_and_reflectance_are_hapkes(w, incidence, emergence):
    law = Intimate(as_grid(None, 2), 100.0, None, (), incidence, emergence)
    value = 100 * reflectance(np.array(w), incidence, emergence)
    assert_allclose(law.restore(np.array(w)), value, atol=1e-9)
    assert_allclose(law.whole_curves(value), w, atol=1e-9)


@pytest.mark.parametrize("way", ["known", "blind", "recipes", "library"])
def test_powders_in_percent(way):
    true, albedos = np.vstack([np.eye(3), P[3:]]), 0.45 + PURE * 0.85
    pure, data = (
        reflectance(albedos, 45, 10),
        100 * noisy(reflectance(true @ albedos, 45, 10), 5e-4),
    )
    options = {
        "known": {"known_vertices": pure},
        "blind": {"n_vertices": 3},
        "recipes": {"known_proportions": first(true, 12)},
        "library": {"library": noisy(pure.repeat(5, 0), 1e-3), "classes": np.repeat([1, 2, 3], 5)},
    }
    fit = fitted(data, mixing=("intimate", 45, 10), **options[way])
    assert rmse(fit.proportions, true) < 0.02
    assert_allclose(fit.vertices, 100 * pure, rtol=0.03)
    assert "The values were taken as reflectance times 100." in fit.notes


@pytest.mark.parametrize("way", ["known", "blind", "recipes"])
def test_peaks_that_are_narrower_than_their_shift(way, tmp_path):
    shifts, true = np.random.default_rng(5).normal(0, 1.8, 60), np.vstack([np.eye(3), P[3:]])
    shifts -= shifts.mean()
    centres = np.array([[14, 33, 52], [20, 45, 58], [27, 39, 66]])
    each = 0.05 + peaks(centres + shifts[:, None, None], 1.6).sum(axis=2)
    data = noisy(np.einsum("nj,njb->nb", true, each), 0.01)
    options = {
        "known": {"known_vertices": 0.05 + peaks(centres, 1.6).sum(axis=1)},
        "blind": {"n_vertices": 3},
        "recipes": {"known_proportions": first(true, 15)},
    }
    fit = fitted(data, grid=10 + X / 2, shift=True, **options[way])
    assert rmse(fit.proportions, true) < 0.015
    assert rmse(fit.maps["shift"], shifts / 2) < 0.05
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(bhmix.load(tmp_path / "fit.nc").infer(data), fit.infer(data))


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (pd.DataFrame(P @ PURE[:, :9], columns=list("abcdefghi")), {"shift": True}, "no order"),
        (P @ PURE * 1e6, {"mixing": "intimate"}, "needs reflectance"),
        (P @ PURE * 3, {"mixing": "intimate"}, "no powder reflects"),
        (P @ PURE, {"mixing": ("intimate", 95, 0)}, "under 90 degrees"),
    ],
    ids=["names", "unit", "too bright", "angle"],
)
def test_bad_input_is_named(data, options, words):
    with pytest.raises(ValueError, match=words):
        fitted(data, 3, **options)
