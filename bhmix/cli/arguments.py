"""The commands and their flags."""

import argparse
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bhmix.inference.em.totals import TOTALS
from bhmix.inference.samplers import SAMPLERS
from bhmix.io.writing import FORMATS
from bhmix.models.mixing import MIXING_LAWS
from bhmix.models.priors import PRIORS
from bhmix.prepare.options import METHODS, NOISE_CHOICES, split_mixing
from bhmix.version import VERSION

READING = (
    "variable",
    "band_axis",
    "samples",
    "band_column",
    "value_column",
    "sample_column",
    "group_column",
    "decimal",
    "encoding",
)


def _or_auto(kind: Callable[[str], Any]) -> Callable[[str], Any]:
    def number_or_auto(text: str) -> Any:
        try:
            return text if text == "auto" else kind(text)
        except ValueError:
            what = "a whole number" if kind is int else "a number"
            raise argparse.ArgumentTypeError(f"{text!r} is neither {what} nor 'auto'") from None

    return number_or_auto


def _mixing(text: str) -> Any:
    name, *angles = text.split(",")
    try:
        split_mixing(mixing := [name, *map(float, angles)] if angles else name)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return mixing


def _prior(text: str) -> Any:
    if text in (*PRIORS, "auto"):
        return text
    if os.path.isfile(text):
        return Path(text)
    try:
        pairs = [part.rsplit("=", 1) for part in text.split(",")]
        return {name.strip(): float(number) for name, number in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not one of {', '.join(PRIORS)} and auto, nor a file, nor concentrations "
            "such as chinook=3.6,chum=0.4"
        ) from None


def _numbers(text: str) -> list[float]:
    """Separated by commas, or in a text file."""
    words = Path(text).read_text("utf-8-sig", "replace") if os.path.isfile(text) else text
    try:
        return [float(word) for word in re.split(r"[,;\s]+", words.strip())]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is no list of numbers, and no file of one"
        ) from None


def _format(text: str) -> str:
    by_suffix = {suffix[1:]: name for name, suffix in FORMATS.items()} | {"tiff": "geotiff"}
    if (name := by_suffix.get(text.lower(), text.lower())) not in FORMATS:
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(FORMATS)}")
    return name


def _ranges(text: str) -> list[tuple[float, float]]:
    found = [
        re.fullmatch(r"\s*(-?\d*\.?\d+)\s*(?:[-:]\s*(-?\d*\.?\d+)\s*)?", part)
        for part in text.split(",")
    ]
    if not all(found):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a list of ranges such as 1340-1460,1790-1960"
        )
    return [(float(part[1]), float(part[2] or part[1])) for part in found if part]


def _add_common(parser: argparse.ArgumentParser, output: str | None = None) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        default=output,
        required=not output,
        metavar="DIR",
        help="folder for the results",
    )
    add("--overwrite", action="store_true", help="replace results that are already there")
    add("--seed", type=int, default=0, help="the same seed gives the same result")
    add("--device", choices=("cpu", "gpu"), help="by default, a GPU if JAX finds one")
    add("-q", "--quiet", action="store_true", help="show no progress bars")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="an image, a table, a folder or a quoted pattern")
    parser.add_argument("more", type=Path, nargs="*", help="further inputs, with the same vertices")
    add = parser.add_argument_group("reading").add_argument
    add("--variable", metavar="NAME", help="the array or sheet to read")
    add("--band-axis", type=int, metavar="N", help="the stored array's axis of bands")
    add("--samples", choices=("rows", "columns"), help="which way a table's samples run")
    add("--band-column", metavar="NAME", help="long tables: the column of grid positions")
    add(
        "--value-column",
        action="append",
        metavar="NAME",
        help="long tables: a column of values (repeatable)",
    )
    add(
        "--sample-column",
        action="append",
        metavar="NAME",
        help="long tables: a column of names (repeatable)",
    )
    add("--group-column", metavar="NAME", help="raw measurements: make one density for each group")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a table's decimal mark")
    add("--encoding", metavar="NAME", help="of a text file or an ENVI header")
    add(
        "--wavelengths", type=_numbers, metavar="X,...|FILE", help="the bands' centres, in nm or µm"
    )
    add("--fwhm", type=_numbers, metavar="X,...|FILE", help="the bands' widths, in the same unit")
    add("--scale", type=_numbers, metavar="X", help="by which the stored values are multiplied")
    add("--offset", type=_numbers, metavar="X", help="which is then added; write --offset=-0.1")
    add(
        "--drop-bands",
        type=_ranges,
        action="extend",
        metavar="LOW-HIGH,...",
        help="ranges of the grid to leave out",
    )
    add(
        "--mask",
        type=Path,
        metavar="FILE",
        help="polygons, or a raster or an array that is non-zero where pixels count",
    )


def _add_sampling(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("maps").add_argument
    add(
        "--uncertainty",
        type=Path,
        action="append",
        metavar="FILE",
        help="the sd of each value (one file for each input)",
    )
    add(
        "--covariates",
        metavar="FILE|COLUMN,...",
        help="what the proportions follow: a table, or columns of the data",
    )
    add(
        "--by",
        metavar="FILE|COLUMN",
        help="labels, polygons or a raster of zones, for groups.csv and areas.csv",
    )
    add(
        "--format",
        type=_format,
        metavar="|".join(FORMATS),
        help="of the maps; by default, the input's own",
    )
    add("--level", type=float, default=0.9, help="of the intervals (0.9)")
    add("--draws", type=int, default=200, help="for each of 2 chains (200)")
    add(
        "--vertex-uncertainty",
        action=argparse.BooleanOptionalAction,
        help="carry the vertices' error into the intervals (where it matters)",
    )
    add("--block-size", type=int, metavar="N", help="observations to hold in memory at once")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler whose workers can read the file")


def _add_model(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    add = parser.add_argument_group("model").add_argument
    add(
        "--mixing",
        type=_mixing,
        default="shape",
        metavar="|".join(MIXING_LAWS),
        help="of normalised curves (the default), of the values, or of powders (intimate,30,0)",
    )
    add("--baseline", type=int, metavar="DEGREE", help="linear mixing: a polynomial to ignore")
    add(
        "--alpha",
        type=_or_auto(float),
        default=0.0,
        help="0 (Bayes Hilbert, the default) to 1 (linear), or auto",
    )
    add("--noise", choices=NOISE_CHOICES, help="the noise model (robust)")
    return add


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "bhmix", description="Unmix densities and spectra, with uncertainty."
    )
    parser.add_argument("--version", action="version", version=f"bhmix {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        # Without abbreviations, a new flag can never break an old script.
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    _add_common(command("demo", "Unmix the Indian Pines scene into 4 vertices."), "bhmix-demo")

    unmix = command("unmix", "Fit a file, and write the fit, the maps, the figures and a report.")
    unmix.add_argument(
        "-m",
        "--n-vertices",
        type=_or_auto(int),
        metavar="M",
        help="how many vertices, or auto; not needed if they are all known",
    )
    _add_common(unmix)
    _add_reading(unmix)
    add = _add_model(unmix)
    add(
        "--prior",
        type=_prior,
        metavar="KIND|NAME=NUMBER,...|FILE",
        help=f"of the proportions: one to learn ({', '.join(PRIORS)} or auto); Dirichlet "
        "concentrations by name, here or in a table; or the fit.nc of another fit",
    )
    add("--n-clusters", type=int, metavar="K", help="of the prior mixture; by default, chosen")
    add("--shift", action="store_true", help="observations may be displaced along the grid")
    add(
        "--totals",
        choices=TOTALS,
        default="auto",
        help="linear mixing: whether each observation's amounts sum to 1 (auto)",
    )
    add("--spatial", action="store_true", help="let neighbours share information")
    add(
        "--spread",
        type=_or_auto(float),
        default="auto",
        help="more keeps the vertices nearer the data (auto)",
    )
    add(
        "--smoothing",
        type=_or_auto(float),
        default=0.0,
        help="weight of the vertices' roughness, or auto (0)",
    )
    add(
        "--known-vertices",
        type=Path,
        metavar="FILE",
        help="vertices to hold fixed, or MixSIAR's table of sources",
    )
    add(
        "--discrimination", type=Path, metavar="FILE", help="what is added to each source's tracers"
    )
    add("--vertex-sd", type=Path, metavar="FILE", help="how much the known vertices vary")
    add(
        "--known-proportions",
        metavar="FILE|COLUMN,...",
        help="recipes: a table with a row for each named sample, or columns of the data",
    )
    add("--library", type=Path, metavar="FILE", help="many spectra for each class")
    add(
        "--classes",
        metavar="COLUMN|FILE",
        help="a column of the library's table or of the CSV file beside it; or "
        "polygons, points or a raster on a library that is an image",
    )
    add(
        "--name-from",
        type=Path,
        metavar="LIBRARY",
        help="name the vertices after its nearest spectra",
    )
    add("--n-basis", type=int, metavar="K", help="principal components to keep")
    add("--n-splines", type=int, metavar="K", help="smooth the observations on this many splines")
    add("--method", choices=METHODS, default="default", help="paper is the paper's Algorithm 1")
    add("--sampler", choices=tuple(SAMPLERS), default="hmc", help="of the E-step (hmc)")
    add("--batch-fraction", type=float, metavar="SHARE", help="of the observations, for the E-step")
    add("--restarts", type=int, default=3, metavar="N", help="starts to try (3)")
    add("--max-iterations", type=int, metavar="N", help="of EM (300)")
    _add_sampling(unmix)

    apply = command("apply", "Write the maps of a file of any size, from a saved fit.")
    apply.add_argument("fit", type=Path, help="a fit.nc that unmix wrote")
    _add_common(apply)
    _add_reading(apply)
    _add_sampling(apply)

    select = command("select", "Compare numbers of vertices.")
    select.add_argument("--max-vertices", type=int, metavar="M", help="the most to try")
    _add_common(select)
    _add_reading(select)
    _add_model(select)
    return parser
