"""The report, driven in a real browser."""

import contextlib
import datetime
import hashlib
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
from bhmix.cli import main
from bhmix.plots import explorer, report
from bhmix.plots.answer import Answers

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


def page_of(fit, data, title=""):
    """Without figures, which take most of the time."""
    return report.page(fit, [], Answers(), explorer.matched(fit, data), report.Call(title))


def assert_shows(page, maps):
    cells = " ".join(page.locator("#numbers td").all_inner_texts())
    shown = np.array(re.findall(r"\d\.\d+", cells), float).reshape(-1, 4).T
    assert_allclose(shown, [maps[f] for f in ("proportion", "lower", "upper", "sd")], atol=5.1e-4)


def assert_draws(page, observed, fitted):
    """Both are on one axis, so one straight line takes their values to their heights."""
    paths = [page.get_attribute(f"[data-curve='{n}']", "d") for n in ("observed", "fitted mixture")]
    heights = np.array(re.findall(r",([-\d.]+)", "".join(paths)), float)
    values = np.append(observed, fitted)
    assert_allclose(np.polyval(np.polyfit(values, heights, 1), values), heights, atol=1.5)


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
    monkeypatch.setattr(explorer, "_MOST_BYTES", 50_000)
    (path := tmp_path / "report.html").write_text(page_of(*image), "utf-8")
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
    (path := tmp_path / "report.html").write_text(page_of(fit, frame, HOSTILE), "utf-8")
    with opened(browser, path, viewport={"width": 360, "height": 700}) as page:
        page.wait_for_selector("#numbers td")
        assert page.inner_text("#place") == f"Sample {HOSTILE}" and not page.locator("b").count()
        assert page.inner_text("#numbers tbody th") == HOSTILE
        page.select_option("#sample", "s30")
        assert_shows(page, fit.maps.isel(sample=30))
        mixture = fit.reconstruct(fit.proportions[30]) * fit.maps["brightness"][30]
        assert_draws(page, values[30], mixture + np.mean(values[30] - mixture))
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


def cells(page, table):
    rows = page.locator(f"{table} tbody tr").all()
    return [row.locator("th, td").all_inner_texts() for row in rows]


@pytest.fixture(scope="module")
def birds(tmp_path_factory):
    """The command line's report on ten tracers, with a stray bird and one of no season."""
    folder, rng = tmp_path_factory.mktemp("birds"), np.random.default_rng(0)
    tracers = [f"a tracer with a long name, number {letter}" for letter in "abcdefghij"]
    foods = pd.DataFrame(
        rng.uniform(1, 3, (3, 10)) * np.geomspace(1e3, 1e-3, 10), ["eel", "rye", HOSTILE], tracers
    )
    diets = np.vstack([rng.dirichlet(each, 12) for each in ([12, 3, 3], [3, 12, 3])])
    data = (diets @ foods * rng.normal(1, 0.02, (24, 10))).rename(index="bird {}".format)
    data.loc["bird 5"] *= 3
    seasons = ["autumn"] * 12 + ["spring"] * 11 + [""]
    data.assign(season=seasons).to_csv(folder / "birds.csv")
    foods.to_csv(folder / "foods.csv")
    flags = f"--known-vertices {folder}/foods.csv --mixing linear --totals fixed"
    flags += " --by season --level 0.8"
    assert main(["unmix", f"{folder}/birds.csv", *flags.split(), "-qo", f"{folder}/out"]) == 0
    return folder, data, foods, bhmix.load(folder / "out/fit.nc")


def test_the_report_leads_with_the_groups_and_then_all_warnings(browser, birds):
    folder = birds[0]
    groups = pd.read_csv(folder / "out/groups.csv").set_index(["group", "vertex"])
    with opened(browser, folder / "out/report.html", java_script_enabled=False) as page:
        titles, text = page.locator("h2").all_inner_texts(), page.inner_text("body")
        assert titles[:3] == ["Groups", "Differences between the groups", "Warnings and notes"]
        assert not {"Principal components", "Simplex", "Convergence"} & set(titles)
        name, count, eel, *_ = cells(page, "section:first-of-type")[0]
        shown = np.array(re.findall(r"[\d.]+", eel), float)
        assert (name, count) == ("autumn", "12") and "90%" not in text
        assert_allclose(
            shown,
            groups.loc[("autumn", "eel"), ["proportion", "lower", "upper"]].astype(float),
            atol=0.006,
        )
        assert (
            f"spring has more rye than autumn, by {groups['difference']['spring', 'rye']:.2f}"
            in text
        )
        doubts = page.inner_text("ul.warnings")
        assert "no group, and were left out: 'bird 23'" in doubts and "'bird 5'" in doubts
        assert hashlib.sha256((folder / "foods.csv").read_bytes()).hexdigest() in text
        assert str(datetime.date.today()) in text and "Random mixtures in Bayes" in text
        assert f"{birds[2].iloc[0, 0]:.4g}" in text and not page.locator("b").count()
        page.emulate_media(media="print")
        assert page.evaluate("getComputedStyle(document.querySelector('h2')).breakAfter") == "avoid"


def test_tracers_get_a_row_each_and_a_bad_fit_is_not_rescaled(browser, birds):
    folder, data, foods, fit = birds
    with opened(
        browser, folder / "out/report.html", viewport={"width": 360, "height": 700}
    ) as page:
        page.wait_for_selector("#tracers td")
        assert page.locator("#tracers .outside").count() < 5
        page.select_option("#layer", "unexplained")
        page.select_option("#odd", "bird 5")
        names, observed, fitted, *_ = zip(*cells(page, "#tracers"), strict=True)
        assert list(names) == list(foods) and page.locator("#tracers .outside").count() == 10
        assert_allclose(np.array(observed, float), data.loc["bird 5"], 1e-3)
        assert_allclose(np.array(fitted, float), fit.proportions.values[5] @ foods, 1e-3)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_data_in_another_order_match_by_name(birds):
    _, data, _, fit = birds
    assert page_of(fit, data[::-1]) == page_of(fit, data)
    with pytest.warns(bhmix.DataWarning, match="not the fitted ones"):
        assert '"points"' not in page_of(fit, data[1:])


def test_any_of_many_samples_is_found_by_name(browser, fit, truth, tmp_path, monkeypatch):
    monkeypatch.setattr(explorer, "_MOST_BYTES", 400_000)
    frame = pd.DataFrame(np.tile(truth.data.values, (5, 1)), [f"jar {i}" for i in range(2500)])
    frame.iloc[2077] = 1.1 + np.sin(np.arange(100))
    frame.columns = truth.data["band"].values
    many = bhmix.Fit(fit._model, fit._record, fit.infer(frame))
    (path := tmp_path / "report.html").write_text(page_of(many, frame), "utf-8")
    (axis,) = plots.priors.unexplained(many).axes
    assert axis.texts[0].get_text() == "jar 2077"
    with opened(browser, path) as page:
        page.fill("#search", "JAR 2077")
        assert "cannot explain" in page.inner_text("#more") and page.is_visible("#curve")
        page.fill("#search", "jar 241")
        assert_shows(page, many.maps.sel(sample="jar 241"))


def test_a_calibration_tells_recipes_from_predictions(browser, truth, tmp_path):
    rng = np.random.default_rng(0)
    amounts = pd.DataFrame(
        rng.uniform(0, 10, (24, 3)), [f"vial {i}" for i in range(24)], list("abc")
    )
    data = amounts @ truth.vertices.values + rng.normal(0, 0.05, (24, 100))
    fit = bhmix.unmix(data, mixing="linear", known_proportions=amounts[:16])
    (path := tmp_path / "report.html").write_text(page_of(fit, data), "utf-8")
    with opened(browser, path) as page:
        page.select_option("#sample", "vial 3")
        _, given, _, predicted = np.array(cells(page, "#numbers")).T
        assert "was given" in page.inner_text("#more") and "sd" not in page.inner_text("#numbers")
        assert_allclose(predicted.astype(float), given.astype(float), atol=0.01)
        page.select_option("#sample", "vial 20")
        assert_allclose(
            np.array(cells(page, "#numbers"))[:, 4].astype(float), amounts.iloc[20], atol=0.1
        )
        assert_draws(page, data.iloc[20], amounts.values[20] @ truth.vertices.values)
        text = page.inner_text("body")
        assert text.index("RMSE") < text.index("Warnings") and "data: DataFrame of 24 × 100" in text
