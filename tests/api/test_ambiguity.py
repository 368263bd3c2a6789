"""Blind linear fits in which no sample is pure."""

import numpy as np
import pytest

import bhmix
import bhmix.plots
from bhmix import metrics

GRID = np.linspace(0, 1, 40)


def peaks(width, floor):
    return floor + np.exp(-(((GRID - np.array([[0.2], [0.5], [0.8]])) / width) ** 2))


def fitted(pure, concentration, totals=1.0):
    rng = np.random.default_rng(0)
    p = rng.dirichlet(concentration, 90)
    data = totals * p @ pure + rng.normal(0, 0.002, (90, 40))
    fit = bhmix.unmix(data, 3, mixing="linear")
    return fit, data, p


def covered(fit, p):
    return float(((fit.maps["lower"] - 5e-4 <= p) & (p <= fit.maps["upper"] + 5e-4)).mean())


@pytest.fixture(scope="module")
def highly_mixed():
    return fitted(peaks(0.2, 0), [8, 8, 8])


def test_intervals_and_bands_hold_the_simplices_that_fit_alike(highly_mixed):
    fit, _, p = highly_mixed
    bands = fit.vertex_bands()
    assert covered(fit, p) > 0.8 and float((bands["upper"] - bands["lower"]).max()) > 0.05
    assert any("range of simplices" in note for note in fit.notes) and not fit.warnings


def test_each_draw_shares_its_vertices_so_that_sums_keep_their_error(highly_mixed):
    fit, data, _ = highly_mixed
    spreads = [
        fit.sample(data, 50, vertex_uncertainty=asked)
        .posterior["proportions"]
        .mean("sample")
        .std(("chain", "draw"))
        for asked in (False, True)
    ]
    assert (spreads[1] > 10 * spreads[0]).all()


def test_zeros_place_vertices_that_no_sample_is_near():
    pure = peaks(0.07, 0)
    fit, _, p = fitted(pure, [10, 10, 1.5])
    assert float(fit.vertices.min()) > -1e-9
    assert metrics.spectral_angle(pure, fit.vertices) < 0.1 and covered(fit, p) > 0.8


def test_tails_on_a_floor_are_not_taken_for_zeros_with_certainty():
    fit, _, p = fitted(peaks(0.15, 0.02), [4, 4, 4])
    assert covered(fit, p) > 0.8


def test_samples_on_the_faces_leave_nothing_open():
    fit, _, p = fitted(peaks(0.2, 0.3), [0.3] * 3)
    assert float(fit.maps["sd"].mean()) < 0.003 and covered(fit, p) > 0.8 and not fit.notes


def test_free_totals_give_shares_of_the_total():
    pure = peaks(0.2, 0.1) * [[1], [3], [0.5]]
    fit, _, p = fitted(pure, [0.3] * 3, np.geomspace(0.2, 10, 90)[:, None])
    shares = p * pure.sum(axis=1) / (p @ pure.sum(axis=1))[:, None]
    assert metrics.proportion_rmse(shares, fit.proportions) < 0.02
    assert any("equal sums" in note for note in fit.notes)


def test_a_missing_source_is_named_shown_and_saved(tmp_path):
    rng = np.random.default_rng(0)
    sources = rng.dirichlet(np.full(40, 0.5), 4)
    counts = rng.multinomial(2000, rng.dirichlet(np.ones(4), 90) @ sources)
    with pytest.warns(bhmix.FitWarning) as said:
        fit = bhmix.unmix(counts, mixing="linear", known_vertices=sources[:3], noise="counts")
    assert any("material seems to be missing" in str(each.message) for each in said)
    fit.save(tmp_path / "fit.nc")
    table = bhmix.load(tmp_path / "fit.nc").selection["leftover"]
    assert np.corrcoef(table["shape"], sources[3])[0, 1] > 0.7
    assert bhmix.plots.selection(table).axes[0].lines
