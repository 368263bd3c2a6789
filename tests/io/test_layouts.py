"""Tables as instruments, spreadsheets and R lay them out."""

import contextlib
import gzip
import itertools
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bhmix
from bhmix.io import text
from bhmix.io.source import open_source


def write(path, rows, separator=","):
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([None if cell == "" else cell for cell in row])
        book.save(path)
    else:
        path.write_text("".join(separator.join(map(str, row)) + "\n" for row in rows))
    return path


def wide(names, grid, values):
    return [["name", *grid], *([name, *row] for name, row in zip(names, values, strict=True))]


def tall(names, grid, values):
    return [["Size (um)", *names], *map(list, zip(grid, *values, strict=True))]


def with_widths(names, grid, values):
    top, *body = wide(names, grid, values)
    return [top, ["FWHM", *[4.5] * len(grid)], *body]


def with_units(names, grid, values):
    top, *body = wide(names, grid, values)
    return [top, ["", *["%"] * len(grid)], *body]


def with_channels(names, grid, values):
    _, *body = wide(names, grid, values)
    return [["Channel", *range(1, len(grid) + 1)], ["Wavelength (nm)", *grid], *body]


def with_other_units(names, grid, values):
    _, *body = wide(names, grid, values)
    return [["Size (um)", *grid], ["phi", *np.log2(1000 / np.array(grid)).round(3).tolist()], *body]


def as_orange(names, grid, values):
    top = [[*grid, "site"], [*["continuous"] * len(grid), "string"], [*[""] * len(grid), "meta"]]
    return top + [[*row, name] for name, row in zip(names, values, strict=True)]


def with_total(names, grid, values):
    return [*wide(names, grid, values), ["Total", *[100] * len(grid)]]


def with_metadata(names, grid, values):
    top, *body = wide(names, grid, values)
    rows = ([row[0], 2001 + i, 48.1 + i / 7, *row[1:]] for i, row in enumerate(body))
    return [["name", "year", "lat", *top[1:]], *rows]


def paired(names, grid, values):
    rows = ([c for v in column for c in (x, v)] for x, *column in zip(grid, *values, strict=True))
    return [[c for n in names for c in (n, "")], ["Wavelength (nm)", "%T"] * len(names), *rows]


def block_above(names, grid, values):
    count = len(names)
    above = [["Instrument", "LS 13"], ["Operator", *["kb"] * count], ["D50", *range(7, 7 + count)]]
    return [*above, [], *tall(names, grid, values)]


def block_beside(names, grid, values):
    block = [["Operator:", "kb"], ["Pump speed:", 60], *[["", ""]] * len(grid)]
    return [[*pair, "", *row] for pair, row in zip(block, tall(names, grid, values), strict=False)]


def long_with_more(names, grid, values):
    rows = (
        [name, f"site {i % 2}", 3.5 + i, x, v]
        for i, (name, row) in enumerate(zip(names, values, strict=True))
        for x, v in zip(grid, row, strict=True)
    )
    return [["sample", "site", "depth", "wavelength", "reflectance"], *rows]


LAYOUTS = [
    *(wide, tall, with_widths, with_units, with_total, with_metadata),
    *(with_channels, with_other_units, as_orange),
    *(paired, block_above, block_beside, long_with_more),
]


@pytest.mark.parametrize("layout", LAYOUTS)
@given(
    st.integers(4, 9),
    st.integers(6, 14),
    st.sampled_from([("x.csv", ","), ("x.csv", ";"), ("x.txt", "\t"), ("x.xlsx", "")]),
    st.integers(0, 999),
)
def test_random_tables_come_back(tmp_path, layout, n, bands, kind, seed):
    rng = np.random.default_rng(seed)
    names = [f"red clay {letter}" for letter in "abcdefghi"[:n]]
    grid = (rng.integers(20, 900) + rng.choice([1, 2.5, 10]) * np.arange(bands)).tolist()
    values = rng.uniform(0, 3, (n, bands)).round(4)
    array = bhmix.read(write(tmp_path / kind[0], layout(names, grid, values.tolist()), kind[1]))
    assert_allclose(array, values)
    assert_allclose(array["band"], grid)
    assert array[array.dims[0]].values.tolist() == names


@given(st.integers(2, 5), st.integers(2, 5), st.booleans(), st.booleans())
def test_a_line_for_each_value_makes_an_image(tmp_path, height, width, named, by_columns):
    cube, grid = np.random.default_rng(0).uniform(size=(height, width, 6)), range(905, 899, -1)
    places = sorted(np.ndindex(height, width), key=lambda place: place[:: -1 if by_columns else 1])
    rows = [(x / 2, y - 1, *pair) for y, x in places for pair in zip(grid, cube[y, x], strict=True)]
    header = [("#X", "#Y", "#Wave", "#Intensity")] * named
    array = bhmix.read(write(tmp_path / "map.txt", header + rows, "\t"))
    assert_allclose(array, cube)
    assert_array_equal(array["x"], np.arange(width) / 2)


VALUES = np.random.default_rng(1).uniform(1, 9, (5, 7)).round(3)
NAMES = list("abcde")


def test_a_line_for_each_value_makes_a_series(tmp_path):
    rows = [(1.5 * i, 200 + j, value) for (i, j), value in np.ndenumerate(VALUES)]
    array = bhmix.read(write(tmp_path / "x.txt", rows, "\t"))
    assert_allclose(array, VALUES)
    assert_allclose(array["sample"], 1.5 * np.arange(5))


def test_negative_positions_from_r(tmp_path):
    labels = ["X.2", "X.1.5", "X.1", "X.0.5", "X0", "X0.5", "X1"]
    array = bhmix.read(write(tmp_path / "x.csv", wide(NAMES, labels, VALUES)))
    assert_array_equal(array["band"], np.arange(-2, 1.5, 0.5))


def test_the_numbers_of_genes_are_names(tmp_path):
    genes = [10, 25, 780, 5982, 6001, 7849, 9000]
    rows = [["Entrez ID", *NAMES], *zip(genes, *VALUES, strict=True)]
    source = open_source(write(tmp_path / "x.csv", rows))
    assert_allclose(source.load(), VALUES)
    assert not source.has_grid and source.array["band_name"].values[2] == "780"


@pytest.mark.parametrize(
    ("corner", "bands", "samples"),
    [
        (
            "MutationType",
            [f"A[C>{x}]{y}" for x in "AGT" for y in "ACG"][:7],
            ["TU1a", "TU8a", "TU15a", "TU22a", "TU29a"],
        ),
        ("Type", [f"1:Del:C:{j}" for j in range(7)], ["ID1", "ID2", "ID4a", "ID4b", "ID5"]),
        ("", ["SiO2", "Al2O3", "Fe2O3", "CaO", "MgO", "Sr (ppm)", "Zr"], NAMES),
        (
            "",
            ["oak", "ash", "elm", "fir", "yew", "box", "bay"],
            [f"core {i}" for i in (2, 5, 6, 9, 11)],
        ),
    ],
)
def test_named_bands_are_found_whichever_way_they_run(tmp_path, corner, bands, samples):
    down = [[corner, *samples], *zip(bands, *VALUES, strict=True)]
    for rows in (down, [["", *bands], *wide(samples, bands, VALUES)[1:]]):
        array = bhmix.read(write(tmp_path / "x.csv", rows))
        assert_allclose(array, VALUES)
        assert list(array["band_name"]) == bands and list(array["sample"]) == samples


def test_a_close_call_names_the_option_that_settles_it(tmp_path):
    rows = [["", "t1", "t2", "t3", "t4", "t5"], *zip("abcdefg", *VALUES, strict=True)]
    notes = bhmix.read(write(tmp_path / "x.csv", rows)).attrs["notes"]
    assert notes.startswith("Samples are rows; bands run from") and "samples='columns'" in notes


def test_depths_down_the_side_are_no_grid(tmp_path):
    rows = [["depth", *"ABCDEFG"], *([2.5 * i, *row] for i, row in enumerate(VALUES))]
    array = bhmix.read(write(tmp_path / "x.csv", rows))
    assert_allclose(array, VALUES)
    assert_allclose(array["depth"], 2.5 * np.arange(5))


def test_an_uneven_grid_within_the_range_of_the_values(tmp_path):
    grid, counts = (
        1e7 / 532 - 1e7 / np.linspace(533, 670, 40),
        np.random.default_rng(0).poisson(2000, (4, 40)),
    )
    array = bhmix.read(write(tmp_path / "x.txt", zip(grid.round(2), *counts, strict=True), "\t"))
    assert_array_equal(array, counts)


def test_horibas_maps_and_series(tmp_path):
    grid, cube = list(range(400, 470, 10)), np.stack([VALUES, 2 * VALUES])
    rows = [["", "", *grid], *([x, y / 2, *cube[y, x]] for x in range(5) for y in range(2))]
    assert_allclose(bhmix.read(write(tmp_path / "x.txt", rows, "\t")), cube)
    rows = [["#Acq. time (s)=", 1], ["", *grid], *([1.5 * i, *row] for i, row in enumerate(VALUES))]
    assert_allclose(bhmix.read(write(tmp_path / "x.txt", rows, "\t"))["time"], 1.5 * np.arange(5))


def test_the_lines_of_a_map_may_come_band_after_band(tmp_path):
    cube = np.stack([VALUES, 2 * VALUES])
    rows = [(x, y, 400 + j, cube[y, x, j]) for j in range(7) for y in range(2) for x in range(5)]
    assert_allclose(
        bhmix.read(write(tmp_path / "x.xyz", [("x", "y", "wavenumber", "value"), *rows], " ")), cube
    )


@pytest.mark.parametrize("labels", [list("ABCDEFG"), list(range(400, 470, 10))])
@pytest.mark.parametrize(
    ("cell", "value"), [("#DIV/0!", np.nan), ("#N/A", np.nan), ("ca. 57", 57), ("５７.５", 57.5)]
)
def test_one_stray_cell_does_not_cost_its_column(tmp_path, labels, cell, value):
    rows, right = wide(NAMES, labels, VALUES), VALUES.copy()
    rows[2][3], right[1, 2] = cell, value
    (tmp_path / "x.csv").write_text("\n".join(",".join(map(str, row)) for row in rows), "utf-8")
    assert_allclose(bhmix.read(tmp_path / "x.csv"), right)
    assert_allclose(
        open_source(pd.DataFrame([row[1:] for row in rows[1:]], columns=labels)).load(), right
    )


def test_columns_of_raw_measurements_are_sent_to_to_densities(tmp_path):
    ages = [np.random.default_rng(n).uniform(90, 900, n).round(1) for n in (12, 9, 15)]
    rows = [["fork", "delta", "dune"], *itertools.zip_longest(*ages, fillvalue="")]
    with pytest.raises(ValueError, match="to_densities"):
        bhmix.read(write(tmp_path / "x.csv", rows))


def test_a_formula_may_give_an_empty_text(tmp_path):
    rows = [
        [*row, '=IF(B2>99,"check","")' if i else "remark"]
        for i, row in enumerate(wide(NAMES, range(400, 470, 10), VALUES))
    ]
    with (
        zipfile.ZipFile(write(tmp_path / "a.xlsx", rows)) as unsaved,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as saved,
    ):
        for part in unsaved.namelist():
            saved.writestr(part, unsaved.read(part).replace(b"><f>", b' t="str"><f>'))
    assert_allclose(bhmix.read(tmp_path / "b.xlsx"), VALUES)


def test_metadata_beside_named_bands_are_labels(tmp_path):
    names = ["Group", "lat", "Total", "blue", "green", "red", "nir"]
    array = bhmix.read(write(tmp_path / "x.csv", wide(NAMES, names, VALUES)))
    assert_allclose(array, VALUES[:, 3:])
    assert_allclose(array["lat"], VALUES[:, 1])


@pytest.mark.parametrize("label", ["", "#REF!", "4O0", "NaN", "inf", "n/a", "about 400"])
def test_numbers_under_a_damaged_label_are_refused(tmp_path, label):
    labels = [370, 380, 390, label, 410, 420, 430]
    with pytest.raises(ValueError, match=r"Column \d holds numbers next to the grid"):
        bhmix.read(write(tmp_path / "x.csv", wide(NAMES, labels, VALUES)))


@pytest.mark.parametrize("pan", [0, "pan", "Pan"])
def test_a_sieves_pan_is_the_next_finer_class(pan):
    sieves = [4000, 2000, 1000, 500, 250, 125, 63]
    values = np.random.default_rng(0).uniform(1, 9, (5, 8))
    found, right = (open_source(pd.DataFrame(values, columns=[*sieves, p])) for p in (pan, 31.5))
    assert_allclose(found.load(), right.load())
    assert_allclose(found.grid.weights, right.grid.weights, rtol=0.02)
    assert found.grid.scale == "log"


def test_gzipped_text_and_a_bomb(tmp_path, monkeypatch):
    plain = write(tmp_path / "x.csv", wide(NAMES, range(400, 470, 10), VALUES)).read_bytes()
    (packed := tmp_path / "x.csv.gz").write_bytes(gzip.compress(plain))
    assert_allclose(bhmix.read(packed), VALUES)
    packed.write_bytes(gzip.compress(b"0," * 2**19) * 4096)  # 4 GiB
    monkeypatch.setattr(text, "MOST_UNPACKED", 2**22)
    with pytest.raises(ValueError, match="unpacks to over 4 MiB"):
        bhmix.read(packed)


STRAYS = ["", "0", "1e999", "-", "Total", "pan", "wavelength", "X.1", "0-4", "9" * 30, '"', "a:"]


@pytest.mark.parametrize("layout", LAYOUTS)
@given(st.lists(st.tuples(*[st.integers(0, 40)] * 2, st.sampled_from([*STRAYS, None])), max_size=9))
def test_damaged_layouts_give_a_result_or_a_value_error(tmp_path, layout, changes):
    rows = [list(row) or [""] for row in layout(NAMES, list(range(400, 470, 10)), VALUES)]
    for row, column, cell in changes:
        cells = rows[row % len(rows)]
        cells[column % len(cells) :] = (
            [""] if cell is None else [cell, *cells[column % len(cells) + 1 :]]
        )
    tracemalloc.start()
    with contextlib.suppress(ValueError):
        assert bhmix.read(write(tmp_path / "x.csv", rows)).dims[-1] == "band"
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**25
