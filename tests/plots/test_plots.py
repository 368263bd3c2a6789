import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

from bhmix import plots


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
