"""The report, driven in a real browser."""

import contextlib
import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from playwright.sync_api import sync_playwright

import bhmix
from bhmix import plots
from bhmix.plots import explorer, report

HOSTILE = "</script><b>x"
CHROMIUM = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
pytestmark = pytest.mark.skipif(
    not CHROMIUM and not os.environ.get("BHMIX_NEEDS_BROWSER"), reason="Chromium is not installed"
)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@contextlib.contextmanager
def opened(browser, path, **options):
    page, faults = browser.new_page(**options), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("request", lambda r: r.url.startswith(("data:", path.as_uri())) or faults.append(r.url))
    page.goto(path.as_uri())
    yield page
    page.close()
    assert faults == []


def assert_shows(page, maps):
    cells = " ".join(page.locator("#numbers td").all_inner_texts())
    shown = np.array(re.findall(r"\d\.\d+", cells), float).reshape(-1, 4).T
    assert_allclose(shown, [maps[f] for f in ("proportion", "lower", "upper", "sd")], atol=5.1e-4)


def assert_draws(page, observed, fitted):
    """Both are on one axis, so one straight line takes their values to their heights."""
    paths = [page.get_attribute(f"[data-curve='{n}']", "d") for n in ("observed", "fitted mixture")]
    heights = np.array(re.findall(r",([-\d.]+)", "".join(paths)), float)
    values = np.append(observed, fitted)
    assert_allclose(np.polyval(np.polyfit(values, heights, 1), values), heights, atol=1)


@pytest.fixture(scope="module")
def image(fit, truth):
    cube = xr.DataArray(truth.data.values.reshape(20, 25, 100), dims=("y", "x", "band"))
    maps = fit.infer(cube, mask=np.arange(500).reshape(20, 25) > 0)
    return bhmix.Fit(fit._model, fit._record, maps), cube


def click(page, down, across):
    box = page.locator("#map").bounding_box()
    page.click("#map", position={"x": box["width"] * across, "y": box["height"] * down})


def test_a_click_and_the_keys_show_a_pixels_numbers(browser, image, tmp_path):
    fit, cube = image
    plots.write_report(fit, path := tmp_path / "report.html", cube)
    with opened(browser, path) as page:
        page.wait_for_selector("#numbers td")
        click(page, 3.5 / 20, 17.5 / 25)
        assert page.inner_text("#place") == "Row 3, column 17"
        assert_shows(page, fit.maps.isel(y=3, x=17))
        assert_draws(page, cube[3, 17], fit.reconstruct(fit.proportions[3, 17]))
        page.keyboard.press("ArrowDown")
        assert_shows(page, fit.maps.isel(y=4, x=17))
        before = page.evaluate("map.toDataURL()")
        page.select_option("#layer", "sd")
        assert page.evaluate("map.toDataURL()") != before
        click(page, 0.01, 0.01)
        assert "masked" in page.inner_text("#more")
    with opened(browser, path, java_script_enabled=False) as page:
        assert page.is_hidden("#explorer") and page.locator("img:visible").count() == 8


def test_a_large_scene_is_thinned_and_says_so(browser, image, tmp_path, monkeypatch):
    monkeypatch.setattr(explorer, "_MOST_BYTES", 30_000)
    (path := tmp_path / "report.html").write_text(
        report.page(image[0], [], "", {}, image[1]), "utf-8"
    )
    with opened(browser, path) as page:
        page.wait_for_selector("#numbers td")
        click(page, 0.25, 0.5)
        assert "one in 2 of the 20 × 25 pixels" in page.inner_text("#hint")
        assert_shows(page, image[0].maps.isel(y=4, x=12))


def test_a_table_on_a_narrow_screen_keeps_its_names_as_text(browser, truth, tmp_path):
    values = truth.data.values[:40] * np.linspace(1, 1.2, 40)[:, None] + np.arange(40)[:, None] / 40
    frame = pd.DataFrame(values, [HOSTILE, *(f"s{i}" for i in range(1, 40))])
    known = dict(zip([HOSTILE, "b", "c"], truth.vertices.values, strict=True))
    fit = bhmix.unmix(frame, 3, mixing="linear", baseline=0, known_vertices=known)
    (path := tmp_path / "report.html").write_text(report.page(fit, [], HOSTILE, {}, frame), "utf-8")
    with opened(browser, path, viewport={"width": 360, "height": 700}) as page:
        page.wait_for_selector("#numbers td")
        assert page.inner_text("#place") == f"Sample {HOSTILE}" and not page.locator("b").count()
        assert page.inner_text("#numbers tbody th") == HOSTILE
        page.select_option("#sample", "s30")
        assert_shows(page, fit.maps.isel(sample=30))
        design = np.c_[fit.reconstruct(fit.proportions[30]), np.ones(100)]
        assert_draws(page, values[30], design @ np.linalg.lstsq(design, values[30])[0])
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
