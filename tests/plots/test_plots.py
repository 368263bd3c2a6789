import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bhmix import plots
from bhmix.cli.terms import as_flags
from bhmix.plots import explorer
from bhmix.plots.style import literals


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_maps_show_the_values(truth, fit):
    maps = fit.infer(truth.data.values.reshape(20, 25, 100))
    assert_allclose(
        plots.proportions(maps).axes[1].images[0].get_array(), maps["proportion"][..., 1]
    )
    assert_allclose(plots.uncertainty(maps).axes[2].images[0].get_array(), maps["sd"][..., 2])
    assert_allclose(plots.residuals(maps).axes[0].images[0].get_array(), maps["residual"])


def test_bars_show_the_values(truth, fit):
    maps = fit.infer(truth.data[:4])
    widths = [bar.get_width() for bar in plots.proportions(maps).axes[0].patches]
    assert_allclose(widths, maps["proportion"].values.T.ravel(), atol=1e-6)


def test_vertices_are_drawn_over_the_data_with_bands(truth, fit):
    (axis,) = plots.vertices(fit, truth.data).axes
    assert_allclose([line.get_ydata() for line in axis.lines[-3:]], fit.vertices)
    assert len(axis.lines) > 100 and len(axis.collections) == 3


def test_report_is_one_file(truth, fit, tmp_path):
    plots.write_report(fit, tmp_path / "report.html", truth.data)
    text = (tmp_path / "report.html").read_text("utf-8")
    assert text.count("<img") == 8 and "numpyro" in text and "spread" in text


def test_the_predictive_interval_holds_its_share_of_the_values(truth, fit):
    p = fit.proportions.values.astype(float)
    observed, _, lower, upper = explorer._curves(
        fit._model, truth.data.values, {}, p, 0.8
    ).swapaxes(0, 1)
    assert 0.72 < np.mean((lower < observed) & (observed < upper)) < 0.92


@given(st.lists(st.text("ab $", max_size=60), max_size=6))
def test_short_names_stay_distinct(names):
    names = [f"one long and common start {name}, and one long and common end" for name in names]
    assert len(set(literals(names, 20))) == len({" ".join(name.split()) for name in names})


def test_remedies_become_flags_and_names_stay():
    said = "Set totals='free' or shift=True for 'vertex_sd' in n_basis.csv."
    said += " Give vertex_sd (--vertex-sd)."
    assert (
        as_flags(said)
        == "Set --totals free or --shift for 'vertex_sd' in n_basis.csv. Give --vertex-sd."
    )
