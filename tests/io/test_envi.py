import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bhmix
from bhmix.io.rasters import envi_header

CUBE = (100 + np.arange(60)).reshape(3, 4, 5).astype("i2")
WAVELENGTHS = [400, 410, 410, 405, 430]
HEADER = """ENVI
samples = 4
lines = 3
bands = 5
header offset = 0
data type = 2
interleave = bip
byte order = 0
wavelength units = nm
wavelength = {400, 410,
410, 405, 430}
"""


def write(folder, header=HEADER, data=CUBE, names=("x.hdr", "x.img"), encoding="utf-8"):
    (folder / names[0]).write_bytes(header.encode(encoding))
    (folder / names[1]).write_bytes(data if isinstance(data, bytes) else data.tobytes())
    return folder / names[0]


@pytest.mark.parametrize(
    "change",
    [
        str.upper,
        lambda text: text.replace("{", "{ ").replace("\n", "\r\n"),
        lambda text: text.replace("lines = 3", "; lines = 9\nlines   =   3 ; rows"),
        lambda text: text.replace("= nm", "="),
        lambda text: text.replace("byte order = 0\n", ""),
        lambda text: text.replace("header offset = 0\n", ""),
        lambda text: text + "description = {a = b,\nbands = 7}\n",
        lambda text: "\ufeff" + text,
    ],
)
def test_forms_of_the_header(tmp_path, change):
    array = bhmix.read(write(tmp_path, change(HEADER)))
    assert_array_equal(array, CUBE)
    assert_array_equal(array["band"], WAVELENGTHS)


def test_names_in_a_legacy_code_page(tmp_path):
    path = write(tmp_path, HEADER + "band names = {вода, b, c, d, e}\n", encoding="cp1251")
    assert "set the encoding" in bhmix.read(path).attrs["notes"]
    assert bhmix.read(path, encoding="cp1251")["band_name"][0] == "вода"


@pytest.mark.parametrize(
    "names", [("x.hdr", "x.dat"), ("x.dat.hdr", "x.dat"), ("x.hdr", "x"), ("X.HDR", "X.BIL")]
)
def test_either_file_may_be_given(tmp_path, names):
    write(tmp_path, names=names)
    for name in names:
        assert_array_equal(bhmix.read(tmp_path / name), CUBE)


@pytest.mark.parametrize(
    ("interleave", "order"), [("bsq", (2, 0, 1)), ("bil", (0, 2, 1)), ("bip", (0, 1, 2))]
)
def test_windows_of_every_layout(tmp_path, interleave, order):
    header = (
        HEADER.replace("bip", interleave)
        .replace("order = 0", "order = 1")
        .replace("offset = 0", "offset = 3")
    )
    array = bhmix.read(
        write(tmp_path, header, b"abc" + CUBE.transpose(order).astype(">i2").tobytes())
    )
    assert not array.variable._in_memory
    for key in (np.s_[1:, ::2, 3], np.s_[-1, ::-1], np.s_[:0], np.s_[[2, 0]]):
        assert_array_equal(array[key], CUBE[key])


def test_a_missing_byte_order_is_worked_out(tmp_path):
    values = np.sin(np.arange(60) / 30 + 0.1).reshape(CUBE.shape).astype(">f4")
    array = bhmix.read(
        write(
            tmp_path, HEADER.replace("byte order = 0\n", "").replace("type = 2", "type = 4"), values
        )
    )
    assert_array_equal(array, values)
    assert "big-endian" in array.attrs["notes"]


def test_units_bad_bands_fills_and_scales(tmp_path):
    header = HEADER.replace("= nm", "= µm") + (
        "bbl = {1.0, 0.0, 1.000e+00, 1, 1}\ndata ignore value = -9999.0\n"
        "reflectance scale factor = 100\ndata gain values = {1, 1, 1, 1, 2}\n"
    )
    stored = CUBE.copy()
    stored[0, 0], stored[0, 1, 0] = -9999, -3
    array = bhmix.read(write(tmp_path, header, stored, encoding="latin-1"))
    assert array["band"].attrs["units"] == "µm"
    assert array["good_band"].values.tolist() == [True, False, True, True, True]
    assert_allclose(
        array, np.where(stored == -9999, np.nan, stored * [1, 1, 1, 1, 2] / 100), rtol=1e-6
    )


def test_a_rotated_image_turns_about_its_tie_point(tmp_path):
    """GDAL moves the tie point off its coordinates, unless it is the image's corner."""
    info = "map info = {UTM, 2.5, 3, 500000, 4100000, 30, 30, 33, North, WGS-84, rotation=20}\n"
    a, b, c, d, e, f = bhmix.read(write(tmp_path, HEADER + info)).attrs["transform"]
    assert_allclose([1.5 * a + 2 * b + c, 1.5 * d + 2 * e + f], [500000, 4100000], rtol=1e-12)


@pytest.mark.parametrize(
    "info",
    [
        "1.5, 2, 500000, 4100000, 30, 30, 33, South, WGS-84",
        "1, 1, 500000, 4100000, 30, 30, 33, South, WGS-84, rotation=20",
        "1, 1, 500000, 4100000, 30, 30, 11, North, North America 1983",
    ],
)
def test_georeferencing_equals_gdals(tmp_path, info):
    write(tmp_path, HEADER + f"map info = {{UTM, {info}}}\n")
    array = bhmix.read(tmp_path / "x.img")
    with rasterio.open(tmp_path / "x.img") as dataset:
        assert_allclose(array.attrs["transform"], tuple(dataset.transform)[:6])
        assert rasterio.CRS.from_user_input(array.attrs["crs"]).to_epsg() == dataset.crs.to_epsg()


def test_a_header_may_describe_a_tiff(tmp_path):
    profile = {
        "height": 3,
        "width": 4,
        "count": 5,
        "dtype": "int16",
        "transform": rasterio.Affine.scale(2, -2),
    }
    with rasterio.open(tmp_path / "x.tif", "w", **profile) as dataset:
        dataset.write(CUBE.transpose(2, 0, 1))
    (tmp_path / "x.hdr").write_text(HEADER + "file type = TIFF\n")
    for name in ("x.hdr", "x.tif"):
        array = bhmix.read(tmp_path / name)
        assert_array_equal(array, CUBE)
        assert_array_equal(array["band"], WAVELENGTHS)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (HEADER.replace("lines = 3", "lines = 3000000000"), "truncated"),
        (HEADER[:-5], "cut short"),
        (HEADER.replace("bands = 5\n", ""), "'bands' is missing"),
        (HEADER.replace("405, ", ""), "4 values where 5"),
        (HEADER.replace("type = 2", "type = 6"), "not real numbers"),
        (HEADER[4:], "not an ENVI header"),
    ],
    ids=lambda value: value[:12],
)
def test_broken_headers_are_refused(tmp_path, header, cause):
    with pytest.raises(ValueError, match=cause):
        bhmix.read(write(tmp_path, header))


@given(st.lists(st.text(min_size=1), min_size=1, max_size=5))
def test_no_name_can_break_a_header(names):
    header = envi_header.parse(
        f"ENVI\nband names = {envi_header.braces([*names, 'end'])}\nbands = 7\n"
    )
    assert set(header) == {"band names", "bands"} and header["bands"] == "7"
    assert len(envi_header.names(header, "band names")) == len(names) + 1


@given(st.integers(0, len(HEADER)), st.integers(0, 30), st.text("{}=;,\n -1.ab", max_size=6))
def test_a_damaged_header_is_read_or_refused_cleanly(tmp_path, place, length, junk):
    try:
        array = bhmix.read(write(tmp_path, HEADER[:place] + junk + HEADER[place + length :]))
    except ValueError as error:
        assert "header" in str(error) or "cut short" in str(error) or "ENVI" in str(error)
    else:
        assert array.values.size <= 2 * CUBE.size
