"""Whether the totals are fixed, a brightness or free: by the data or as asked, never by names."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bhmix
from bhmix.cli import main
from bhmix.inference.em import totals
from bhmix.sklearn import Unmixer

RNG = np.random.default_rng(0)
PEAKS = 0.1 + np.exp(-(((np.linspace(0, 1, 24) - np.array([[0.2], [0.5], [0.8]])) / 0.2) ** 2))
PURE, P = PEAKS * [[1], [3], [0.5]], RNG.dirichlet([0.3] * 3, 80)
OF_TOTAL = P * PURE.sum(axis=1) / (P @ PURE.sum(axis=1))[:, None]
STEADY = RNG.normal(P @ PURE, 0.003)
SHADED = RNG.normal(RNG.normal(1, 0.2, (80, 1)) * P @ PURE, 0.003)
NAMES = list("abcdefghijklmnopqrstuvwx")


def linear(data, *arguments, **options):
    return bhmix.unmix(data, *arguments, mixing="linear", progress=False, **options)


def error(fit, true):
    found = fit.proportions.values
    order = np.corrcoef(true.T, found.T)[:3, 3:].argmax(axis=1)
    return np.sqrt(np.mean((found[:, order] - true) ** 2))


@pytest.mark.parametrize("stated", [{}, {"uncertainty": 0.003}], ids=["scores", "weighted"])
def test_names_on_the_columns_change_nothing(stated):
    for data in (SHADED, pd.DataFrame(SHADED, columns=NAMES)):
        fit = linear(data, 3, restarts=1, **stated)
        assert fit.settings["totals"] == "learned" and error(fit, P) < 0.03
        assert any("taken for a brightness" in note for note in fit.notes)


@pytest.mark.parametrize("stated", [{}, {"uncertainty": 0.003}], ids=["scores", "weighted"])
@pytest.mark.parametrize(("asked", "true"), [("fixed", P), ("free", OF_TOTAL)])
def test_a_blind_fit_takes_the_totals_as_asked(asked, true, stated):
    fit = linear(STEADY, 3, totals=asked, restarts=1, **stated)
    assert fit.settings["totals"] == asked and error(fit, true) < 0.02 and not fit.warnings


@pytest.mark.parametrize("noise", ["robust", "counts"])
def test_fixed_totals_tell_sources_that_differ_only_in_size(noise, tmp_path):
    pure, true = 200 * np.vstack([PEAKS[0], 3 * PEAKS[0] + 0.02 * PEAKS[1]]), P[:, 0]
    data = np.random.default_rng(1).poisson(np.column_stack([true, 1 - true]) @ pure)
    fixed, free = (
        linear(data, known_vertices=pure, noise=noise, totals=t) for t in ("fixed", "free")
    )
    errors = [np.abs(fit.proportions.values[:, 0] - true).mean() for fit in (fixed, free)]
    assert errors[0] < 0.03 and errors[1] > 0.15
    assert "fixed totals" in repr(fixed) and "free totals" in repr(free)
    fixed.save(tmp_path / "fit.nc")
    assert_allclose(bhmix.load(tmp_path / "fit.nc").infer(data)["proportion"], fixed.proportions)


def test_blind_counts_are_free_unless_they_are_said_to_be_fixed():
    counts = np.random.default_rng(2).poisson(300 * P @ PURE)
    for asked, found, true in [("auto", "free", OF_TOTAL), ("fixed", "fixed", P)]:
        fit = linear(counts, 3, noise="counts", totals=asked, restarts=1)
        assert fit.settings["totals"] == found and error(fit, true) < 0.04


def test_the_command_line_and_the_transformer_take_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, values in {"x": STEADY[:6], "v": PURE}.items():
        pd.DataFrame(values, [f"{name}{j}" for j in range(len(values))], NAMES).to_csv(
            f"{name}.csv"
        )
    words = "unmix x.csv --mixing linear --known-vertices v.csv --totals free -o out -q"
    assert main(words.split()) == 0
    assert bhmix.load("out/fit.nc").settings["totals"] == "free"
    unmixer = Unmixer(mixing="linear", known_vertices=PURE, totals="fixed").fit(STEADY[:6])
    assert unmixer.fit_.settings["totals"] == "fixed"


def test_independent_amounts_are_free_and_closed_ones_are_not():
    rng = np.random.default_rng(3)
    independent = rng.lognormal(0, 0.3, (200, 4))
    closed = rng.normal(1, 0.15, (200, 1)) * rng.dirichlet(np.ones(4), 200)
    for amounts, wanted in [(independent, 1), (closed, 0)]:
        assert 0.12 < (sd := totals.least_sd(amounts)) < 0.18
        assert totals.freedom("auto", sd, amounts * [1, 5, 0.2, 1]) == wanted


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"totals": "one"}, "totals must be one of"),
        ({"totals": "fixed", "mixing": "shape"}, "needs mixing='linear'"),
        ({"totals": "free", "known_vertices": PURE[:1]}, "size of an unknown vertex"),
        ({"totals": "fixed", "known_proportions": P}, "recipes show how"),
        ({"totals": "free", "library": {"a": PURE, "b": PEAKS, "c": PURE**2}}, "totals cannot"),
    ],
)
def test_what_cannot_be_is_refused_with_the_reason(options, words):
    with pytest.raises(ValueError, match=words):
        bhmix.unmix(STEADY, 3, **{"mixing": "linear"} | options)
