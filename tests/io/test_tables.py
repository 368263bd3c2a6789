import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import bhmix
from bhmix.io.labels import find_axis, parse_label
from bhmix.io.source import open_source
from bhmix.io.tables.named import read_named

NAMES, GRID = ["Köln", "red clay 2", "Malmö", "d"], [400, 450, 500, 550, 600.5]
VALUES = np.random.default_rng(0).uniform(0, 3, (4, 5)).round(4)
FRAME = pd.DataFrame(VALUES, pd.Index(NAMES, name="name"), list(map(str, GRID)))
PLAIN = FRAME.to_csv(lineterminator="\n")
LONG = FRAME.rename_axis(columns="wavelength").stack().rename("value").reset_index()


def read(folder, content, **options):
    (folder / "x.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return bhmix.read(folder / "x.csv", **options)


def assert_is_the_table(array):
    assert_allclose(array, VALUES)
    assert_array_equal(array["band"], GRID)
    assert array["sample"].values.tolist() == NAMES


FORMS = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": FRAME.to_csv(sep="\t").encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "code page": PLAIN.encode("cp1252"),
    "old line ends": PLAIN.replace("\n", "\r"),
    "decimal commas": FRAME.to_csv(sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(decimal=","),
    "separator hint": "sep=;\n" + FRAME.to_csv(sep=";"),
    "title, comments and blanks": "Spectra, 2020\n# by us\n\n"
    + PLAIN.replace("\nd", "\n,,,,,\nd")
    + "\nSource: lab\n",
    "trailing delimiters": PLAIN.replace("\n", ",\n"),
    "aligned": FRAME.reset_index().to_string(index=False, col_space=14),
    "spaces": FRAME.to_csv(sep=" "),
    "no corner": PLAIN.removeprefix("name,"),
    "units": FRAME.add_suffix(" nm").to_csv(),
    "prefixes": FRAME.add_prefix("X").to_csv(),
    "metadata": FRAME.assign(site="a", depth=[1, 2, 3, 4]).to_csv(),
    "columns": FRAME.T.to_csv(index_label="Wavelength (nm)"),
    "columns, no corner": FRAME.T.to_csv(),
    "columns after a counter": FRAME.T.reset_index(names="wavelength").to_csv(),
    "columns before the grid": FRAME.T.assign(wavelength=GRID).to_csv(index=False),
    "units row": PLAIN.replace("\nKöln", "\n,-,-,-,-,-\nKöln"),
    "total row": pd.concat([FRAME, FRAME.sum().to_frame("Total").T]).to_csv(),
    "total row with the header": pd.concat(
        [FRAME, (FRAME.sum() + GRID).to_frame("Total").T]
    ).to_csv(),
    "stray byte": b"# \xff\n" + PLAIN.encode(),
    "long, decimal commas": LONG.astype({"wavelength": float}).to_csv(
        index=False, sep=";", decimal=","
    ),
    "long": LONG.to_csv(index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(tmp_path, form):
    assert_is_the_table(read(tmp_path, FORMS[form]))


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
def test_tables_with_no_header(tmp_path, delimiter):
    np.savetxt(path := tmp_path / "x.txt", VALUES, delimiter=delimiter)
    assert_allclose(bhmix.read(path), VALUES)
    for table in (np.vstack([GRID, VALUES]), np.vstack([GRID, VALUES]).T):
        np.savetxt(path, table, delimiter=delimiter)
        assert_allclose(bhmix.read(path), VALUES)
        assert_array_equal(bhmix.read(path)["band"], GRID)


def test_workbook(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "x.xlsx") as writer:
        pd.DataFrame(["read me"]).to_excel(writer, sheet_name="notes")
        FRAME.to_excel(writer, sheet_name="data", startrow=2, startcol=1)
    assert_is_the_table(bhmix.read(path))
    book = openpyxl.load_workbook(path)
    book["data"]["D5"] = "=1+1"
    book.save(path)
    with pytest.raises(ValueError, match="formula with no saved result"):
        bhmix.read(path)


def test_long_form_with_several_value_columns(tmp_path):
    content = LONG.assign(other=LONG["value"] ** 2, third=LONG["value"] / 3).to_csv(index=False)
    with pytest.raises(ValueError, match="--band-column wavelength"):
        read(tmp_path, content)
    assert_is_the_table(read(tmp_path, content, band_column="wavelength", value_column="value"))


def test_counts_in_unequal_bins_become_densities(tmp_path):
    source = open_source(
        read(tmp_path, "name,0,1-4,5-9,10-19,20+\na,2,8,10,20,20\nb,1,4,5,10,10\n")
    )
    assert_array_equal(source.grid.weights, [1, 4, 5, 10, 10])
    assert_array_equal(source.grid.points, [0.5, 3, 7.5, 15, 25])
    assert_allclose(source.load(), [[2] * 5, [1] * 5])


def test_names_that_look_like_ranges_are_not_bins():
    assert find_axis(["PYS-2017-2001", "PYS-2017-3001", "PYS-2017-3002"]) is None


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("just some words\nand more", "no table of numbers"),
        (PLAIN[:-16], "Line 5 .* truncated"),
        (PLAIN.replace(str(VALUES[1, 2]), "oops"), "'oops' for sample 'red clay 2'"),
        (FORMS["columns"].replace("\n450,", "\n#REF!,"), "grid holds '#REF!' in place 2"),
        ("name;a;b\nx;1,234;2,345\ny;3,456;7\n", "--decimal"),
        (",400,410,420\n2001,1,5,2\n2002,3,1,4\n2003,2,2,1\n", "--samples"),
    ],
)
def test_refusals_name_the_cause(tmp_path, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, content)


@given(
    arrays(float, st.tuples(st.integers(2, 6), st.integers(3, 12)), elements=st.floats(0, 1e6)),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("|", "."), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["%.6f", "%.6e"]),
    st.booleans(),
)
def test_any_saved_table_reads_back(tmp_path, values, marks, encoding, style, by_columns):
    frame = pd.DataFrame(
        values,
        [f"é{chr(97 + i)}" for i in range(len(values))],
        400 + 5 * np.arange(values.shape[1]),
    )
    frame = frame.T.rename_axis("nm") if by_columns else frame.rename_axis("name")
    content = frame.to_csv(sep=marks[0], decimal=marks[1], float_format=style).encode(encoding)
    assert_allclose(read(tmp_path, content), values, rtol=1e-6, atol=1e-6)


@given(st.text('0123456789,;.\t\n "-+ae#', max_size=60))
def test_any_text_is_read_or_refused_cleanly(tmp_path, text):
    try:
        array = read(tmp_path, text)
    except ValueError as error:
        assert "x.csv" in str(error) or "table" in str(error)
    else:
        assert array.dims == ("sample", "band")


@given(st.floats(-1e5, 1e5), st.sampled_from(["{}", "{} nm", "{} (µm)", " {}cm-1"]))
def test_labels_give_back_their_number(number, form):
    assert parse_label(form.format(number)).low == number


def test_raw_measurements_become_densities():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "region": np.repeat(["n", "s"], 20_000),
            "income": rng.random(40_000) * np.repeat([1, 2], 20_000),
        }
    )
    table.loc[0, "income"] = np.nan
    densities = bhmix.to_densities(table, "income", "region", bins=[0, 0.5, 1, 2])
    assert_allclose(densities, [[1, 1, 0], [0.5, 0.5, 0.5]], atol=0.02)
    assert "1 measurements" in densities.attrs["notes"]
    default = bhmix.to_densities(table, "income", "region", log=True)
    assert_allclose((default * default["weight"]).sum("band"), 1)


def test_a_count_matrix_with_a_total_its_genes_last_or_points_between_thousands(tmp_path):
    counts = pd.DataFrame(
        np.arange(12).reshape(4, 3) * 170 + 7, pd.Index(list("WXYZ"), name="gene"), list("abc")
    )
    last = counts.reset_index()[[*"abc", "gene"]].to_csv(index=False)
    for content in (counts.to_csv() + "Total,3088,3768,4448\n", last):
        assert_array_equal(read(tmp_path, content), counts.T)
    with pytest.raises(ValueError, match="--decimal"):
        read(tmp_path, counts.map("{:,}".format).to_csv(sep=";").replace(",", "."))


def test_recipes_may_have_remarks_a_total_and_their_names_anywhere(tmp_path):
    (path := tmp_path / "x.csv").write_text(
        "oil,salt,vial,note\n0.3,0.7,a,ok\n0.6,0.4,b,ok\n0.9,1.1,Total,\n"
    )
    with pytest.warns(bhmix.DataWarning, match="left out: note"):
        assert read_named(path).to_dict("index") == {
            "a": {"oil": 0.3, "salt": 0.7},
            "b": {"oil": 0.6, "salt": 0.4},
        }
