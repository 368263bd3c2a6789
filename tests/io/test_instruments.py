"""Instruments' own formats, written here byte by byte, and many files as one input."""

import http.server
import struct
import threading

import numpy as np
import pytest
from files import write_tiff
from numpy.testing import assert_allclose, assert_array_equal

import bhmix
from bhmix.io import many

GRID = np.arange(400.0, 412.0)
SPECTRA = np.random.default_rng(0).uniform(0.1, 1, (6, 12)).astype("<f4")


def packed(size, *fields):
    raw = bytearray(size)
    for offset, layout, *values in fields:
        struct.pack_into(f"<{layout}", raw, offset, *values)
    return bytes(raw)


def jcamp(y):
    head = {"TITLE": "x", "JCAMP-DX": 4.24, "XUNITS": "1/CM", "XFACTOR": 1, "YFACTOR": 1e-7}
    head |= {"FIRSTX": 400, "LASTX": 411, "NPOINTS": 12, "XYDATA": "(X++(Y..Y))"}
    lines = [f"##{key}={value}" for key, value in head.items()]
    lines += [" ".join(f"{v:.0f}" for v in (400 + j, *1e7 * y[j : j + 4])) for j in (0, 4, 8)]
    return "\n".join([*lines, "##END=\n"]).encode()


def opus(y):
    def entry(key, code, value):
        return key + struct.pack("<x2h", code, len(value) // 2) + value

    reals = {b"FXV": 400, b"LXV": 411, b"CSF": 1, b"MXY": y.max(), b"MNY": y.min()}
    status = entry(b"DPF", 0, struct.pack("<i", 1)) + entry(b"NPT", 0, struct.pack("<i", 12))
    status += b"".join(entry(key, 1, struct.pack("<d", value)) for key, value in reals.items())
    status += entry(b"DXU", 3, b"WN\0\0") + entry(b"END", 0, b"")
    absorbance = 4 << 10 | 3 << 2 | 3
    directory = [13 << 10, 12, 24, absorbance | 1 << 4, len(status) // 4, 72]
    directory += [absorbance, 12, 72 + len(status), 0, 0, 0]
    header = b"\n\n\xfe\xfe" + struct.pack("<d15i", 920622, 24, 4, 3, *directory)
    return header + status + y.tobytes()


def spc(y):
    header = packed(512, (0, "BcBbIddIB", 0, b"K", 0, -128, 12, 400, 411, 1, 1))
    return header + packed(32, (1, "b", -128)) + y.tobytes()


def wire(y, places=()):
    def block(name, body):
        return name + struct.pack("<iq", 0, 16 + len(body)) + body

    count = y.size // 12
    sizes = (0x3C - 16, "iqq4i", 12, count, count, 1, 1, 12, len(places))
    origins = b"".join(
        struct.pack("<2i16x", kind, 5) + np.asarray(axis, "<f8").tobytes()
        for kind, axis in enumerate(places, 3)
    )
    return (
        block(b"WDF1", packed(496, sizes, (0x9C - 16, "f", 12738)))
        + block(b"DATA", y.tobytes())
        + block(b"XLST", struct.pack("<2i", 1, 1) + GRID.astype("<f4").tobytes())
        + block(b"ORGN", struct.pack("<i", len(places)) + origins)
    )


def asd(y, mode=1):
    header = packed(
        484, (0, "3s", b"as7"), (186, "B", mode), (191, "ffB", 400, 1, 2), (204, "h", 12)
    )
    white = np.linspace(900, 2000, 12)
    return header + (y * white).tobytes() + packed(20, (0, "h", -1)) + white.tobytes()


def early_asd(y):
    return packed(484, (0, "3s", b"ASD"), (191, "ffB", 400, 1, 0), (204, "h", 12)) + y.tobytes()


WRITERS = {
    "x.001": early_asd,
    "x.jdx": jcamp,
    "x.0": opus,
    "x.spc": spc,
    "x.wdf": wire,
    "x.asd": asd,
    "raw.asd": lambda y: asd(y, mode=0),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_whole_file_is_read_and_a_cut_one_refused(tmp_path, name, capfd):
    (path := tmp_path / name).write_bytes(raw := WRITERS[name](SPECTRA[0]))
    array = bhmix.read(path)
    assert_allclose(array, SPECTRA[:1], rtol=1e-5)
    assert_allclose(array["band"], GRID)
    path.write_bytes(raw[:-30])
    with pytest.raises(ValueError, match=name):
        bhmix.read(path)
    assert capfd.readouterr() == ("", "")


def test_a_raman_map_is_an_image(tmp_path):
    (tmp_path / "x.wdf").write_bytes(wire(SPECTRA, ([0, 2, 4] * 2, [7] * 3 + [9] * 3)))
    assert_allclose(bhmix.read(tmp_path / "x.wdf"), SPECTRA.reshape(2, 3, 12))


def test_a_folder_a_pattern_and_a_list_of_spectra(tmp_path):
    files = [tmp_path / f"soil{number}.spc" for number in (1, 2, 3, 10, 11, 100)]
    for file, spectrum in zip(files, SPECTRA, strict=True):
        file.write_bytes(spc(spectrum))
    (tmp_path / "README.md").write_text("Soils")
    for given in (tmp_path, tmp_path / "soil*.spc", files):
        array = bhmix.read(given)
        assert_allclose(array, SPECTRA)
        assert array["sample"].values.tolist() == [file.stem for file in files]
    (tmp_path / "other.txt").write_text("1,5\n2,6\n3,4\n4,9\n")
    with pytest.raises(ValueError, match="does not have the bands of"):
        bhmix.read(tmp_path)


def test_grids_that_drift_are_resampled(tmp_path):
    for number, drift in enumerate([0, 0.3, -0.2]):
        np.savetxt(
            tmp_path / f"{number}.txt",
            np.column_stack([GRID + drift, 7 + np.sin((GRID + drift) / 3)]),
        )
    array = bhmix.read(tmp_path)
    assert_allclose(array, np.tile(7 + np.sin(GRID[1:-1] / 3), (3, 1)), atol=0.02)
    assert "resampled" in array.attrs["notes"]


def test_a_band_in_each_file(tmp_path):
    cube = SPECTRA.T.reshape(3, 4, 6)
    for j, name in enumerate(["B2", "B3", "B8", "B8A", "B11", "B12"]):
        write_tiff(tmp_path / f"{name}.tif", cube[..., j : j + 1])
    array = bhmix.read(tmp_path)
    assert_allclose(array, cube)
    assert_array_equal(array["band"], range(6))
    assert "32633" in array.attrs["crs"]


def test_too_many_files_are_refused_before_any_is_read(tmp_path):
    for number in range(many.MOST_FILES + 1):
        (tmp_path / f"{number}.txt").touch()
    with pytest.raises(ValueError, match="over 10,000 files"):
        bhmix.read(tmp_path)


def vrt(source):
    bands = "".join(
        f'<VRTRasterBand dataType="Float32" band="{j + 1}"><SimpleSource>'
        f'<SourceFilename relativeToVRT="1">{source}</SourceFilename>'
        f"<SourceBand>{6 - j}</SourceBand></SimpleSource></VRTRasterBand>"
        for j in range(6)
    )
    return f'<VRTDataset rasterXSize="4" rasterYSize="3">{bands}</VRTDataset>'


def test_a_vrt_opens_local_files_only(tmp_path):
    write_tiff(tmp_path / "x.tif", cube := SPECTRA.T.reshape(3, 4, 6))
    (path := tmp_path / "x.vrt").write_text(vrt("x.tif"))
    assert_allclose(bhmix.read(path), cube[..., ::-1])
    asked = []

    class Recorder(http.server.BaseHTTPRequestHandler):
        def log_message(self, *words):
            asked.append(words)

    with http.server.HTTPServer(("127.0.0.1", 0), Recorder) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/x.tif"
        (tmp_path / "inner.tif").write_text(vrt(url))
        for source in (url, f"/vsicurl/{url}", "inner.tif"):
            path.write_text(vrt(source))
            with pytest.raises(ValueError, match="no local TIFF"):
                bhmix.read(path)
        server.shutdown()
    assert asked == []
