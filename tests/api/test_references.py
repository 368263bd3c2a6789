"""Whatever must be matched with other data is matched by name, position and unit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bhmix
from bhmix import plots
from bhmix.io.source import open_source
from bhmix.prepare import references

RNG = np.random.default_rng(0)
NAMES, ELEMENTS = ["oak", "ash", "elm"], ["K", "Ca", "Mn", "Zn", "Rb", "Ba", "Cu"]
SOURCES = pd.DataFrame(RNG.uniform(1, 9, (3, 7)), NAMES, ELEMENTS)
P = RNG.dirichlet([0.8] * 3, 40)
TABLE = pd.DataFrame(
    P @ SOURCES.values + RNG.normal(0, 0.02, (40, 7)), [f"pit {i}" for i in range(40)], ELEMENTS
)
NM = np.arange(500.0, 900, 10)


def curves(nm):
    return 0.1 + np.exp(-(((nm - np.array([[560], [700], [830]])) / 60) ** 2))


def spectra(values, points=NM, units="nm", **coords):
    return xr.DataArray(
        values, {"band": ("band", points, {"units": units}), **coords}, ("sample", "band")
    )


@pytest.fixture(scope="module")
def fitted():
    return bhmix.unmix(TABLE, 3, mixing="linear", known_vertices=SOURCES)


@given(st.permutations(ELEMENTS), st.integers(0, 3), st.booleans())
def test_names_match_in_any_order_and_the_rest_is_marked(order, lacking, shouted):
    kept = order[lacking:]
    given = SOURCES[kept].assign(Pb=1.0).rename(columns=str.upper if shouted else str)
    matched, notes = references.on_bands(open_source(given), open_source(TABLE).bands, "It")
    assert_array_equal(matched.load(), SOURCES[kept].reindex(columns=ELEMENTS))
    assert "'pb'" in notes[0].lower()


def test_numbered_bands_match_by_their_numbers():
    table = SOURCES.set_axis([f"B{j + 1}" for j in range(7)], axis=1)
    matched, _ = references.on_bands(open_source(table.iloc[:, ::-1]), open_source(table).bands, "")
    assert_array_equal(matched.load(), table)


@pytest.mark.parametrize(
    ("units", "convert"), [("µm", lambda x: x / 1e3), ("cm-1", lambda x: 1e7 / x)]
)
@pytest.mark.parametrize("nm", [NM[::-1], np.arange(450.0, 950)], ids=["same", "finer"])
def test_positions_match_in_any_unit(units, convert, nm):
    target = open_source(spectra(curves(NM))).bands._replace(widths=np.zeros(len(NM)))
    matched, notes = references.on_bands(
        open_source(spectra(curves(nm), convert(nm), units)), target, ""
    )
    assert_allclose(matched.load(), curves(NM), atol=1e-9)
    assert f"from {units} to nm" in notes[0]


def test_a_tracer_that_a_known_vertex_lacks_is_left_out_by_name(fitted):
    known = SOURCES[ELEMENTS[::-1]].copy()
    known.loc["ash", "Zn"] = np.nan
    with pytest.warns(bhmix.DataWarning, match="lacks 'Zn'"):
        fit = bhmix.unmix(TABLE, 3, mixing="linear", known_vertices=known)
    assert_allclose(fit.proportions, P, atol=0.03)
    assert_allclose(fit.infer(TABLE.drop(columns="Zn"))["proportion"], fit.proportions, atol=1e-4)


DARK = [0.99, 0, 0] + 0.01 * P


# A dark tile in a larger unit looks like a bright one, so only its residuals can tell.
@pytest.mark.parametrize(
    ("factor", "shares"),
    [(1e-4, P), (0.01, P), (1, P), (100, P), (1000, P), (1e-4, DARK), (0.01, DARK), (1, DARK)],
)
def test_a_unit_is_told_from_a_dark_material(factor, shares):
    pure = curves(NM) * [[0.02], [1], [1]]
    ratio = references.size_ratio(factor * shares @ pure, pure)
    assert references.factor_for(ratio) == pytest.approx(1 / factor)


@pytest.mark.parametrize("lazily", [False, True])
def test_later_data_in_another_unit_are_converted_or_warned_of(fitted, lazily):
    def infer(factor):
        array = open_source(factor * TABLE).array
        return fitted.infer(array.chunk() if lazily else array).compute()

    with pytest.warns(bhmix.DataWarning, match="multiplied by 0.001"):
        assert_allclose(infer(1000)["proportion"], fitted.proportions, atol=1e-4)
    with pytest.warns(bhmix.DataWarning, match="times as large"):
        infer(10)


def test_a_mask_and_proportions_match_by_name(fitted):
    mask = pd.Series(np.arange(40) < 11, TABLE.index)
    assert_array_equal(fitted.infer(TABLE, mask=mask.sort_index())["residual"].notnull(), mask)
    with pytest.raises(ValueError, match="mask lacks 'pit 0'"):
        fitted.infer(TABLE, mask=mask[1:])
    shares = pd.DataFrame(P, columns=NAMES)
    assert_allclose(fitted.reconstruct(shares[NAMES[::-1]]), P @ SOURCES.values)
    with pytest.raises(ValueError, match="lacks 'elm'"):
        fitted.reconstruct(shares.rename(columns={"elm": "yew"}))


def test_a_librarys_classes_match_by_name_and_its_scale_is_saved(tmp_path):
    pure = curves(NM) * [[0.02], [1], [1]]
    members = np.repeat(pure, 4, axis=0) * RNG.normal(1, 0.01, (12, len(NM)))
    library = pd.DataFrame(100 * members, [f"scan {i}" for i in range(12)], NM)
    classes = pd.Series(np.repeat(NAMES, 4), library.index).sort_values()
    data = spectra(P @ pure + RNG.normal(0, 0.001, (40, len(NM))))
    bhmix.unmix(data, library=library, classes=classes).save(tmp_path / "fit.nc")
    fit = bhmix.load(tmp_path / "fit.nc")
    assert fit.settings["library_scale"] == 0.01
    assert bhmix.metrics.proportion_rmse(P, fit.infer(data)["proportion"].sel(vertex=NAMES)) < 0.06


def test_several_inputs_match_by_name_and_may_be_named_by_numbers(tmp_path):
    inputs = {2020: TABLE[:20], 2021: TABLE[20:][ELEMENTS[::-1]]}
    fit = bhmix.unmix(inputs, 3, mixing="linear", known_vertices=SOURCES)
    assert_allclose(np.vstack(list(fit.proportions.values())), P, atol=0.03)
    assert plots.explorer.payload(fit, plots.explorer.matched(fit, inputs)).count('"points"') == 2
