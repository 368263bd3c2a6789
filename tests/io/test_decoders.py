"""The formats that bhmix decodes itself: written here, read back, and then cut and corrupted."""

import contextlib
import itertools
import struct
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bhmix

WHOLE = st.lists(
    st.sampled_from([0, 0, 5, 5, -7]) | st.integers(-30_000, 30_000), min_size=6, max_size=40
)
COUNTS = np.array([5, 5, 5, 9, 13, 17, -40, 0, 0, 512, 77, 3])


def lettered(number, zero, positive, negative):
    first, *rest = str(abs(number))
    return (zero + (positive if number > 0 else negative))[int(first)] + "".join(rest)


def squeezed(number):
    return lettered(number, "@", "ABCDEFGHI", "abcdefghi")


def with_repeats(tokens):
    runs = ((token, len(list(run))) for token, run in itertools.groupby(tokens))
    return "".join(
        token + (lettered(n, " ", "STUVWXYZs", "") if n > 1 else "") for token, n in runs
    )


def data_lines(y, form, width=5):
    if form.startswith("DIF"):
        lines = []
        for first in range(0, len(y), width):
            part = y[first : first + width + 1]
            steps = [lettered(step, "%", "JKLMNOPQR", "jklmnopqr") for step in np.diff(part)]
            lines.append(
                f"{100 + first}{squeezed(part[0])}"
                + (with_repeats if "DUP" in form else "".join)(steps)
            )
        return lines + ([f"{99 + len(y)}{squeezed(y[-1])}"] if len(part) > 1 else [])
    write = {
        "AFFN": lambda part: "".join(f" {v:.5E}" for v in part),
        "PAC": lambda part: "".join(f"{v:+}" for v in part),
        "SQZ": lambda part: "".join(map(squeezed, part)),
        "SQZDUP": lambda part: with_repeats(map(squeezed, part)),
    }[form]
    return [f"{100 + first}{write(y[first : first + width])}" for first in range(0, len(y), width)]


def block(y, form="DIFDUP", title="x", lines=None):
    head = {"TITLE": title, "JCAMP-DX": "4.24 $$ a remark", "X_UNITS": "1/CM", "YFACTOR": 0.5}
    head |= {"FIRSTX": 100, "LASTX": 99 + len(y), "NPOINTS": len(y), "XYDATA": "(X++(Y..Y))"}
    records = [f" ##{key}= {value}" for key, value in head.items()]
    return "\n".join([*records, *(lines or data_lines(list(y), form)), "##END=\n"])


def spc(rows, version=b"K", flags=0):
    """Of whole numbers, each worth a half. The spectra lie 2.5 s apart."""
    rows, order = np.atleast_2d(rows), ">" if version == b"L" else "<"
    n, size, flags = rows.shape[1], 2 if flags & 1 else 4, flags | 4 * (len(rows) > 1)
    exponent, grid = 8 * size - 1, (100.0 + np.arange(n)).astype(f"{order}f4").tobytes()
    if version == b"M":
        head = struct.pack("<BchfffBBH", flags, version, exponent, n, 100, 99 + n, 1, 0, 4 << 12)
    else:
        head = struct.pack(
            f"{order}BcxbIddIBxB", flags, version, exponent, n, 100, 99 + n, len(rows), 1, 4
        )
    raw = head.ljust(224 if version == b"M" else 512, b"\0") + grid * (flags & 192 == 128)
    for i, row in enumerate(rows):
        raw += struct.pack(
            f"{order}xbHff4xI12x", exponent, i, 2.5 * i, 2.5 * i + 2.5, n
        ) + grid * bool(flags & 64)
        if version == b"M" and size == 4:
            raw += b"".join(struct.pack("<hH", v >> 16, v & 0xFFFF) for v in row.tolist())
        else:
            raw += row.astype(f"{order}i{size}").tobytes()
    return raw


def svc(y):
    lines = (f"{100 + j}.0  900.00  {4.5 * v:.2f}  {50 * v:.2f}\n" for j, v in enumerate(y))
    return "/*** Spectra Vista SIG Data ***/\nname= x.sig\ntemp= 29.0, -5.0\ndata= \n" + "".join(
        lines
    )


def sed(y):
    head = f"Comment: \nVersion: 2.2\nChannels: {len(y)}\nData:\nWvl\tRad. (Target)\tReflect. %\n"
    return head + "".join(f"{100 + j}.0\t1.5E+2\t{50 * v}\n" for j, v in enumerate(y))


def emsa(y, kind="Y"):
    head = {"FORMAT": "EMSA/MAS Spectral Data File", "NPOINTS": f"{len(y)}.", "DATATYPE": kind}
    head |= {"XPERCHAN -eV": 1, "OFFSET": 100, "SPECTRUM": "Starts here"}
    cells = [
        f"{100 + j}, " * (kind == "XY") + f"{v / 2}," + " \n"[j % 3 == 2] for j, v in enumerate(y)
    ]
    return (
        "".join(f"#{key:12}: {value}\n" for key, value in head.items())
        + "".join(cells)
        + "\n#ENDOFDATA :\n"
    )


def witec(rows, width=1):
    rows = np.atleast_2d(rows)
    head = f"//Exported ASCII-File\n[Header]\nSizeX = {width}\nSizeY = {len(rows) // width}\n"
    head += f"SizeGraph = {rows.shape[1]}\nXAxisUnit = rel. 1/cm\n\n"
    head += "[Data]\nX-Axis\tScan\nrel. 1/cm\tCCD cts\n"
    return head + "".join(
        "\t".join(f"{v: .5E}" for v in (100 + j, *part / 2)) + "\n" for j, part in enumerate(rows.T)
    )


WRITERS = {
    f"{form}.jdx": lambda y, form=form: block(y, form)
    for form in ("AFFN", "PAC", "SQZ", "SQZDUP", "DIF", "DIFDUP")
}
WRITERS |= {
    f"{version.decode()}{flags}.spc": lambda y, how=(version, flags): spc(y, *how)
    for version, flags in [
        (b"K", 0),
        (b"K", 1),
        (b"K", 128),
        (b"K", 192),
        (b"L", 0),
        (b"M", 0),
        (b"M", 1),
    ]
}
WRITERS |= {
    "x.sig": svc,
    "x.sed": sed,
    "y.msa": emsa,
    "xy.msa": lambda y: emsa(y, "XY"),
    "x.txt": witec,
}


def read(path, content, **options):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return bhmix.read(path, **options)


@pytest.mark.parametrize("name", WRITERS)
@given(WHOLE)
def test_what_was_written_comes_back(tmp_path, name, y):
    array = read(tmp_path / name, WRITERS[name](np.array(y)))
    assert_allclose(array, [np.array(y) / 2])
    assert_allclose(array["band"], 100 + np.arange(len(y)))


@pytest.mark.parametrize(
    "name", [name for name in WRITERS if name != "x.sig"]
)  # which has no count
@given(st.floats(0.5, 0.9))
def test_a_cut_file_is_refused_by_name(tmp_path, name, share):
    whole = WRITERS[name](np.tile(COUNTS, 6))
    with pytest.raises(ValueError, match=name):
        read(tmp_path / name, whole[: int(share * len(whole))])


@pytest.mark.parametrize("name", WRITERS)
@given(
    st.lists(
        st.tuples(st.integers(0, 999), st.binary(min_size=1, max_size=3) | st.just(b"s99999999")),
        min_size=1,
        max_size=4,
    )
)
def test_a_corrupt_file_gives_a_result_or_a_value_error_in_little_memory(tmp_path, name, changes):
    whole = WRITERS[name](COUNTS)
    raw = bytearray(whole if isinstance(whole, bytes) else whole.encode())
    for place, junk in changes:
        raw[place % len(raw) : place % len(raw) + len(junk)] = junk
    tracemalloc.start()
    with contextlib.suppress(ValueError):
        assert read(tmp_path / name, bytes(raw)).dims[-1] == "band"
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**25


def test_jcamps_own_checks_are_applied(tmp_path):
    y, path = np.arange(20) ** 2, tmp_path / "x.jdx"
    lines = data_lines(list(y), "DIF")
    with pytest.raises(ValueError, match="line 2 fails the check"):
        read(path, block(y, lines=[lines[0].replace("L", "M"), *lines[1:]]))
    lines = data_lines(list(y), "PAC")
    with pytest.raises(ValueError, match="not evenly spaced"):
        read(path, block(y, lines=[lines[0], lines[2], lines[1], lines[3]]))


def test_jcamp_blocks_are_samples_and_one_can_be_named(tmp_path):
    path, blocks = tmp_path / "x.jdx", block(COUNTS, title="a") + block(2 * COUNTS, title="b")
    for text in (blocks + "\x1a", f"##TITLE=both\n##DATA TYPE=LINK\n##BLOCKS=2\n{blocks}##END=\n"):
        array = read(path, text)
        assert_allclose(array, [COUNTS / 2, COUNTS])
        assert list(array["sample"]) == ["a", "b"]
    with pytest.raises(ValueError, match="variable="):
        read(path, blocks + block(COUNTS[:6], title="c"))
    assert bhmix.read(path, "c").shape == (1, 6)


def test_jcamp_pages_and_peaks(tmp_path):
    head = "##TITLE=run\n##NTUPLES=IR\n##SYMBOL=X,Y,T\n##VAR_DIM=3,3,2\n"
    head += "##FIRST=7,0,0\n##LAST=9,0,0\n##FACTOR=1,2,1\n"
    pages = "".join(
        f"##PAGE=T={t}\n##DATA TABLE=(X++(Y..Y)), XYDATA\n7 1 2 {t}\n" for t in (10, 30)
    )
    array = read(tmp_path / "x.jdx", head + pages + "##END NTUPLES=IR\n##END=\n")
    assert_array_equal(array, [[2, 4, 20], [2, 4, 60]])
    assert list(array["page"]) == [10, 30] and list(array["band"]) == [7, 8, 9]
    peaks = "".join(
        f"##TITLE=m\n##PEAK TABLE=(XY..XY)\n{x}\n##END=\n" for x in ("12,5 14,7", "14,1; 15,2")
    )
    assert_array_equal(read(tmp_path / "x.jdx", peaks), [[5, 7, 0], [0, 1, 2]])


@pytest.mark.parametrize("version", [b"K", b"M"])
def test_an_spc_series_keeps_its_times(tmp_path, version):
    array = read(tmp_path / "x.spc", spc([COUNTS, 2 * COUNTS, -COUNTS], version))
    assert_allclose(array, np.outer([0.5, 1, -0.5], COUNTS))
    assert_allclose(array["time"], [0, 2.5, 5])


def test_a_witec_map_is_an_image(tmp_path):
    rows = np.outer(np.arange(6), COUNTS)
    assert_allclose(read(tmp_path / "x.txt", witec(rows, 3)), rows.reshape(2, 3, -1) / 2)


def test_overlapping_detectors_are_cut_in_the_middle(tmp_path):
    text = svc(COUNTS).replace("\n106.0", "\n102.5").replace("\n107.0", "\n104.5")
    assert list(read(tmp_path / "x.sig", text)["band"][3:6]) == [103, 104.5, 108]


@pytest.mark.parametrize(
    ("name", "start", "maker"),
    [("x.spa", b"Spectral Data File", "Omnic"), ("x.spc", b"\xd0\xcf\x11\xe0", "Shimadzu")],
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, start, maker):
    with pytest.raises(ValueError, match=f"{maker}.*Export it"):
        read(tmp_path / name, start + bytes(600))


def jcamp_file(path, labels, data):
    head = "".join(f"##{label}\n" for label in [f"TITLE={path.stem}", "JCAMP-DX=4.24", *labels])
    path.write_text(f"{head}{data}##END=\n")


def test_a_folder_of_peaks_is_not_interpolated_and_unlike_quantities_are_named(tmp_path):
    for name, unit, peaks in (
        ("a", "ABSORBANCE", "15,1 16,2 17,3"),
        ("b", "TRANSMITTANCE", "15,4 16.1,5 18,6"),
    ):
        jcamp_file(
            tmp_path / f"{name}.jdx",
            ["XUNITS=M/Z", f"YUNITS={unit}", "PEAK TABLE=(XY..XY)"],
            peaks + "\n",
        )
    with pytest.warns(bhmix.DataWarning, match=r"b\.jdx holds transmittance"):
        assert_allclose(bhmix.read(tmp_path), [[1, 2, 3, 0], [4, 5, 0, 6]])


def test_jcamp_positions_may_be_rounded_but_not_swapped(tmp_path):
    lines = [f"{i / 99:.1f} {i} {i + 1}\n" for i in range(0, 100, 2)]
    labels = ["FIRSTX=0", "LASTX=1", "NPOINTS=100", "XYDATA=(X++(Y..Y))"]
    jcamp_file(tmp_path / "x.jdx", labels, "".join(lines))
    assert_allclose(bhmix.read(tmp_path / "x.jdx")[0], range(100))
    jcamp_file(tmp_path / "x.jdx", labels, "".join(lines[25:] + lines[:25]))
    with pytest.raises(ValueError, match="not evenly spaced"):
        bhmix.read(tmp_path / "x.jdx")


def test_spc_scans_follow_their_directory_and_keep_their_peaks(tmp_path):
    scans = [([15, 28.1], [1, 2]), ([27.9, 32, 44], [3, 4, 5])]
    parts = [
        struct.pack("<xbHff4xI12x", -128, i, i, 0, len(x)) + np.array(x + y, "<f4").tobytes()
        for i, (x, y) in enumerate(scans)
    ]
    body = parts[1] + bytes(8) + parts[0]
    head = struct.pack("<BcxbIddIB", 4 | 16 | 64 | 128, b"K", -128, 512 + len(body), 15, 44, 2, 9)
    directory = struct.pack("<IIfIIf", 520 + len(parts[1]), len(parts[0]), 0, 512, len(parts[1]), 1)
    array = read(tmp_path / "x.spc", head.ljust(512, b"\0") + body + directory)
    assert_allclose(array, [[1, 2, 0, 0], [0, 3, 4, 5]])
    assert_allclose(array["band"], [15, 28, 32, 44])


def test_spc_times_begin_anew_in_each_plane(tmp_path):
    raw = bytearray(spc([COUNTS] * 6))
    struct.pack_into("<If", raw, 0x13C, 2, 10)
    struct.pack_into("<f", raw, 512 + 24, 7)
    array = read(tmp_path / "x.spc", bytes(raw))
    assert_allclose(array["time"], [0, 2.5, 5] * 2)
    assert_allclose(array["w"], [7, 7, 7, 17, 17, 17])
