"""A call's tables are read together, and faults that need a second table are told."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bhmix
from bhmix.cli import main
from bhmix.io.source import open_source
from bhmix.prepare.known.logarithms import note_on_logarithms
from bhmix.prepare.together import read_together

FOODS = pd.DataFrame([[-11, 6], [-30, 4], [-14, 11.5]], ["eel", "rye", "ulva"], ["d13C", "d15N"])
RNG = np.random.default_rng(0)
DIETS = RNG.dirichlet([3] * 3, 13)
BIRDS = (DIETS @ FOODS + RNG.normal(0, 0.1, (13, 2))).rename(index=lambda i: f"b{28 + i}")


def values(**given):
    return {name: open_source(each) for name, each in read_together(given).items()}


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.tuples(st.booleans(), st.booleans(), st.booleans()),
    st.sampled_from([["D13C", "D15N"], ["C16", "C18", "C22"], ["alpha", "beta", "gamma", "eta"]]),
    st.sampled_from(["b{}", "{} m", "jar {}", "x{}"]),
    st.integers(4, 9),
    st.booleans(),
)
def test_shared_names_say_how_each_table_lies(
    tmp_path_factory, turned, bands, pattern, n, is_lower
):
    folder, rng = tmp_path_factory.mktemp("tables"), np.random.default_rng(n)
    samples, own = [pattern.format(28 + i) for i in range(n)], pd.Index(bands)
    tables = {
        "data": pd.DataFrame(rng.random((n, len(bands))), samples, bands),
        "uncertainty": pd.DataFrame(rng.random((n, len(bands))), samples, bands),
        "known_vertices": pd.DataFrame(
            rng.random((3, len(bands))), FOODS.index, own.str.lower() if is_lower else own
        ),
    }
    for (name, table), is_turned in zip(tables.items(), turned, strict=True):
        (table.T if is_turned else table).to_csv(folder / f"{name}.csv")
    for name, found in values(**{name: folder / f"{name}.csv" for name in tables}).items():
        assert_allclose(found.load(), tables[name])


def test_sources_that_are_samples_too_do_not_turn_a_table_of_spectra(tmp_path):
    data = pd.DataFrame(RNG.random((30, 4)), np.arange(400, 700, 10), ["A", "B", "ab", "ba"])
    data.to_csv(tmp_path / "x.csv")
    data[["A", "B"]][::2].to_csv(tmp_path / "v.csv")
    found = values(data=tmp_path / "x.csv", known_vertices=tmp_path / "v.csv")
    assert found["data"].array.shape == (4, 30) and found["known_vertices"].array.shape == (2, 15)


def test_a_gene_amid_shared_ones_is_no_metadata_and_places_stay_labels():
    names = ["lat", "ACTB", "LAT", "NKG7"]
    data, sources = (pd.DataFrame(RNG.random((n, 4)), columns=names) for n in (5, 3))
    assert values(data=data, known_vertices=sources)["data"].bands.names == tuple(names[1:])


def test_a_fit_turns_later_tables_and_an_error_lists_both_sides(tmp_path):
    fit = bhmix.unmix(BIRDS, known_vertices=FOODS, mixing="linear", progress=False)
    BIRDS.T.rename(str.upper).to_csv(tmp_path / "later.csv")
    assert_allclose(fit.infer(tmp_path / "later.csv")["proportion"], fit.proportions, atol=0.01)
    with pytest.warns(bhmix.DataWarning, match="so it was transposed"):
        assert fit.infer(BIRDS.T)["proportion"].shape == (13, 3)
    with pytest.raises(ValueError, match=r"It has 'N', 'P', 'K', and .* 'd13C', 'd15N'"):
        fit.infer(pd.DataFrame(RNG.random((5, 3)), columns=list("NPK")))
    with pytest.warns(bhmix.DataWarning, match="'Wet', 'wet' differ only in case"):
        bhmix.results.groups.groups_of(["Wet"] + ["wet"] * 12, fit._sources)


def workbook(path, **sheets):
    with pd.ExcelWriter(path) as book:
        for title, table in sheets.items():
            table.to_excel(book, sheet_name=title)
    return path


def test_a_workbook_that_is_given_again_goes_by_its_sheets_names(tmp_path, monkeypatch):
    book = workbook(tmp_path / "a.xlsx", Errors=0 * BIRDS + 0.1, Geese=BIRDS, Sources=FOODS)
    found = values(data=book, uncertainty=book, known_vertices=book)
    for name, table in zip(found, (BIRDS, 0 * BIRDS + 0.1, FOODS), strict=True):
        assert_allclose(found[name].load(), table)
    monkeypatch.setattr("bhmix.cli.commands._write_report", lambda *_: None)
    flags = f"--variable Geese --uncertainty {book} --known-vertices {book} --mixing linear -qo"
    assert main(["unmix", str(book), *flags.split(), str(tmp_path / "out")]) == 0
    assert_allclose(pd.read_csv(tmp_path / "out/proportions.csv")[FOODS.index], DIETS, atol=0.05)
    book = workbook(tmp_path / "b.xlsx", One=BIRDS, Two=BIRDS)
    with pytest.raises(ValueError, match=r"'One', 'Two'.*'Uncertainty'"):
        values(data=book, uncertainty=book)
    book = workbook(tmp_path / "c.xlsx", One=BIRDS)
    with pytest.raises(ValueError, match="as the data and as their uncertainty"):
        values(data=book, uncertainty=book)


@pytest.mark.parametrize(
    ("column", "code", "is_gap"),
    [([1, 2, 4], -999, True), ([-20, 5, 900], -9999, True), ([-80, -110, -60], -99, False)],
)
def test_a_code_is_a_gap_only_far_from_the_values(column, code, is_gap):
    found = open_source(pd.DataFrame({"a": [code, *column], "b": 1.0}))
    assert np.isnan(found.load()[0, 0]) == is_gap == any(str(code) in x for x in found.notes)


@pytest.mark.parametrize("logged", ["", "The data", "The sources", "The data and the sources"])
def test_logarithms_are_told_on_either_side(logged):
    sources = np.random.default_rng(1).lognormal(4, 2, (3, 200))
    rows = np.random.default_rng(2).poisson(DIETS @ sources)
    rows = np.log2(rows + 1) if "data" in logged else rows
    sources = np.log2(sources + 1) if "sources" in logged else sources
    said = [note.partition(" seem")[0] for note in note_on_logarithms(rows, sources)]
    assert said == [logged] * bool(logged)


GRID = np.geomspace(700, 14000, 12).round(1)
CURVES = RNG.uniform(0.1, 1, (6, 12)).round(3)
ROWS = [[f"jar {i}", *row] for i, row in enumerate(CURVES)]
HEADERS = {
    "two units": [
        ["Sample/Wavelength", *GRID],
        ["Sample/Wavenumber", *(1e7 / GRID).round()],
        *ROWS,
    ],
    "Orange": [
        [*GRID, "1 - 9"],
        ["continuous"] * 13,
        [*[""] * 12, "meta"],
        *([*row, 0.5] for row in CURVES),
    ],
    "one title": [
        ["Name", "Mass", "Sizes", *[""] * 11],
        ["", "", *GRID],
        *([n, 2.5, *r] for n, *r in ROWS),
    ],
    "GEO": [
        ["!Series_title", "x"],
        ["!Sample_title", *"abcdef"],
        ["ID_REF", *"ABCDEF"],
        *([f"{100 + j}_at", *x] for j, x in enumerate(CURVES.T)),
        ["!series_matrix_table_end"],
    ],
    "ENVI": [
        ["ENVI ASCII Plot File [x]"],
        ["Column 1: Wavelength"],
        *([f"Column {i + 2}: jar {i}~~{i}"] for i in range(6)),
        *np.c_[GRID, CURVES.T],
    ],
}


@pytest.mark.parametrize("kind", HEADERS)
def test_further_header_rows(tmp_path, kind):
    (tmp_path / "x.txt").write_text("".join("\t".join(map(str, r)) + "\n" for r in HEADERS[kind]))
    found = bhmix.read(tmp_path / "x.txt")
    assert_allclose(found, CURVES)
    assert kind in ("Orange", "GEO") or found["sample"][1] == "jar 1"


@pytest.mark.parametrize("form", ["({})", "{}-"])
def test_negative_numbers_as_accountants_write_them(tmp_path, form):
    FOODS.assign(d13C=FOODS["d13C"].abs().map(form.format)).to_csv(tmp_path / "v.csv")
    assert_allclose(bhmix.read(tmp_path / "v.csv"), FOODS)
