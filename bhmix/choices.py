"""The tables behind the choices that were made from the data."""

import xarray as xr

from bhmix.inference.basis import ALPHAS
from bhmix.inference.selection import Candidate


def alpha_table(rows: list[tuple[float, float, float]]) -> xr.Dataset:
    columns = zip(("score", "log_likelihood", "bend"), zip(*rows, strict=True), strict=True)
    table = xr.Dataset({name: ("alpha", list(v)) for name, v in columns}, {"alpha": list(ALPHAS)})
    return table.assign_attrs(choice=float(table["score"].idxmax()))


def smoothing_table(errors: dict[float, float]) -> xr.Dataset:
    columns = {"held_out_error": ("smoothing", list(errors.values()))}
    return xr.Dataset(
        columns, {"smoothing": list(errors)}, {"choice": min(errors, key=errors.__getitem__)}
    )


def vertices_table(candidates: list[Candidate], order: list[int], reason: str) -> xr.Dataset:
    columns = zip(Candidate._fields, zip(*candidates, strict=True), strict=True)
    table = xr.Dataset({name: ("n_vertices", list(values)) for name, values in columns})
    return table.assign_attrs(choice=order[0], runners_up=order[1:3], reason=reason)
