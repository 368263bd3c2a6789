"""Mean proportions of groups and of populations, as labelled tables."""

import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.alerts import ConvergenceWarning, DataWarning, warn
from bhmix.compute.devices import using
from bhmix.compute.rows import SOME_ROWS
from bhmix.compute.threads import single_threaded_blas
from bhmix.inference.fitted import WeightedModel
from bhmix.inference.fitted.base import Model, PosteriorOptions
from bhmix.inference.groups import means, moments
from bhmix.inference.groups.means import GroupSample
from bhmix.inference.groups.sampling import Mixing
from bhmix.inference.posterior.cubature.lattice_rule import normal_scores
from bhmix.inference.uncertainty.propagation import under_shifts
from bhmix.io.matching import listed, warn_of_spellings
from bhmix.io.regions import vectors, zones
from bhmix.io.source import Source
from bhmix.io.tables.frames import plain
from bhmix.models.effects import Design
from bhmix.prepare import columns, covariates, picking
from bhmix.prepare.covariates import MOST_LEVELS
from bhmix.results import maps
from bhmix.results.tally import Tally

_POINTS = 128  # over which a population's mean is integrated
_ROWS_AT_ONCE = 256  # which bounds the memory


class Groups(NamedTuple):
    names: np.ndarray  # (group,)
    codes: np.ndarray  # (n,) of the observations of all the inputs, and −1 for those in none


def _labels(by: Any, source: Source) -> pd.Series:
    if zones.is_spatial(by) and len(source.dims) > 1:
        names, codes = zones.zones_on(source.array, by, "by")
        flat = np.broadcast_to(codes, source.shape).ravel()
        return pd.Series(pd.Categorical.from_codes(flat, pd.Index(names)))
    if vectors.is_vector(by):
        raise ValueError("by is a map, and the data are no image. Give one label for each sample.")
    if isinstance(by, os.PathLike) or (
        isinstance(by, str) and by not in columns.own_names(source) and os.path.isfile(by)
    ):
        by = columns.from_file(by)
    if isinstance(by, str):
        return columns.own_column(source, by, "by")
    if isinstance(by, pd.DataFrame):
        if by.shape[1] != 1:
            raise ValueError(
                f"by must be one column of labels, not {listed(by.columns)}. Pick one."
            )
        by = by.iloc[:, 0]
    return columns.for_each(source, by, "by")


def groups_of(by: Any, sources: Mapping[str, Source]) -> Groups:
    """Numbers and categories keep their order, and words come as they first appear."""
    if by is None:
        sizes = [source.size for source in sources.values()]
        names = np.array([name or "all" for name in sources])
        return Groups(names, np.repeat(np.arange(len(sizes)), sizes))
    parts = zip(columns.among_inputs(by, sources, "by"), sources.values(), strict=True)
    labels = pd.concat([_labels(*part) for part in parts], ignore_index=True)
    if not (is_ordered := not pd.api.types.is_string_dtype(labels.dtype)):
        labels = labels.mask(labels.isin(("", "nan")))
    codes, names = pd.factorize(labels, sort=is_ordered)
    if not 0 < len(names) <= MOST_LEVELS:
        raise ValueError(
            f"by has {len(names):,} groups, and the limit is 1 to {MOST_LEVELS}. Merge some, or "
            "give a measurement as one of the covariates."
        )
    found = plain(np.asarray(names))
    warn_of_spellings(found.tolist(), "by")
    is_whole = found.dtype.kind == "f" and not (found % 1).any()
    return Groups(found.astype(int) if is_whole else found, codes)


def merger(merge: Mapping[Any, Any] | None, names: list[str]) -> pd.DataFrame:
    """(vertex, sum) of ones and zeros. A sum takes the place of its first member."""
    homes = dict(zip(names, names, strict=True))
    if not isinstance(merge or {}, Mapping):
        raise ValueError("merge must map new names to vertices, as in {'algae': ['ulva', 'kelp']}.")
    parts = [
        (str(new), str(old)) for new, each in (merge or {}).items() for old in np.atleast_1d(each)
    ]
    members = [old for _, old in parts]
    for new, old in parts:
        if old not in names or members.count(old) > 1:
            fault = "more than once" if old in names else f"but the vertices are {listed(names)}"
            raise ValueError(f"merge names {old!r} {fault}. Give each vertex once at most.")
        if new in names and new not in members:
            raise ValueError(f"merge gives a sum the name of the vertex {new!r}. Choose another.")
        homes[old] = new
    sums = list(dict.fromkeys(homes.values()))
    return pd.DataFrame([[float(homes[name] == s) for s in sums] for name in names], names, sums)


def mapped_proportions(
    model: Model, options: PosteriorOptions, sources: Mapping[str, Source], progress: bool
) -> np.ndarray:
    """(n, m) as in the maps, which are not kept."""
    found, total, count = [], Tally(), sum(source.size for source in sources.values())
    with maps.progress_bar("Sampling", progress, count, " observations") as bar:
        for source in sources.values():
            for block, (table, counts) in maps.infer_blocks(
                model, options, source, source.blocks()
            ):
                found.append(table[:, : len(model.names)].copy())
                total = total.plus(counts)
                bar.update(len(block))
    total.announce()
    return np.concatenate(found)


def _sample(
    model: Model, sources: Mapping[str, Source], groups: Groups, mapped: np.ndarray, seed: int
) -> tuple[GroupSample, np.ndarray]:
    """With about as many of each group; and the names of the groups that have any."""
    is_usable = ~np.isnan(mapped[:, 0])
    if count := np.count_nonzero(lack_groups := is_usable & (groups.codes < 0)):
        names = [each.sample_names for each in sources.values()]
        given = [each for each in names if each is not None]
        which = (
            f": {listed(np.concatenate(given)[lack_groups].tolist())}"
            if len(given) == len(names)
            else ""
        )
        remedy = (
            "Give each a label to count it." if which else "They lie in no zone, or have no label."
        )
        warn(
            f"{count:,} observations have no group, and were left out{which}. {remedy}", DataWarning
        )
    used = np.flatnonzero(is_usable & (groups.codes >= 0))
    present, codes, sizes = np.unique(groups.codes[used], return_inverse=True, return_counts=True)
    if len(empty := np.delete(groups.names, present)):
        warn(f"The groups {listed(empty.tolist())} have no usable observation.", DataWarning)
    rng, rank = np.random.default_rng(seed), np.full(len(mapped), np.inf)
    order = rng.permutation(len(used))
    rank[used[order]] = pd.Series(codes[order]).groupby(codes[order]).cumcount() + rng.random(
        len(used)
    )
    places, rows = picking.pick(model.encoder, sources.values(), rank, SOME_ROWS)
    whole = np.transpose([np.bincount(codes, part) for part in mapped[used].T]) / sizes[:, None]
    own = codes[np.searchsorted(used, places)]
    return GroupSample(rows, own, mapped[places].astype(float), whole, sizes), groups.names[present]


def _draw_means(
    model: Model,
    sample: GroupSample,
    sums: np.ndarray,
    options: PosteriorOptions,
    tick: Callable[[], object],
) -> tuple[np.ndarray, Mixing]:
    """(draw, group, m), given the vertices. Only their `sums` (m, sum) need to have mixed."""
    if (reduced := model.smooth_likelihood(sample.rows)) is not None:
        return means.under_normal_laws(model, reduced, sample, sums, options.seed, tick)
    rng, rows = (
        np.random.default_rng([options.seed, 1]),
        sample.rows._replace(prior_mean_offset=None),
    )
    draws = np.concatenate(model.draw(rows, None, options).proportions).swapaxes(0, 1)
    prior_draws = model.draw_prior(rng, means.PRIOR_DRAWS)
    return means.under_tilted_priors(draws, prior_draws, sample, rng, tick), Mixing()


def _with_vertex_error(model: Model, draws: np.ndarray) -> np.ndarray:
    """`draws` (draw, n, m), each under one draw of the vertices. A library's noise holds theirs."""
    shifts = model.parameter_draws.steps.shift
    if not len(shifts):
        return draws
    return under_shifts(draws, shifts[np.arange(len(draws)) % len(shifts)])


def _limits(draws: np.ndarray, level: float) -> np.ndarray:
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)


def _centred_error(
    model: Model, draws: np.ndarray, sums: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """The estimate, which is under the fit's own vertices; and draws that hold their error too."""
    estimate = np.maximum(draws.mean(axis=0), 0)
    estimate /= estimate.sum(axis=-1, keepdims=True)
    return estimate @ sums.to_numpy(), _with_vertex_error(model, draws) @ sums.to_numpy()


def compare(
    model: Model,
    options: PosteriorOptions,
    sources: Mapping[str, Source],
    mapped: np.ndarray,
    groups: Groups,
    sums: pd.DataFrame,
    tick: Callable[[], object],
) -> xr.Dataset:
    with single_threaded_blas(), using(options.device):
        sample, names = _sample(model, sources, groups, mapped, options.seed)
        if isinstance(model, WeightedModel) and model.identification is not None:
            identified, curves = model.identification, model.curves_at_unit_totals(sample.rows)
            each = moments.of_groups(
                model.sources, identified.weight, curves, sample.own, sample.groups
            )
            draws, mixing = moments.sample_means(
                model.sources, identified, each, options.seed, tick
            )
            estimate, draws = draws.mean(axis=0) @ sums.to_numpy(), draws @ sums.to_numpy()
        else:
            draws, mixing = _draw_means(model, sample, sums.to_numpy(), options, tick)
            estimate, draws = _centred_error(model, draws, sums)
    for message in mixing.warnings:
        warn(message, ConvergenceWarning)
    lower, upper = _limits(draws, options.level)
    gaps = (draws[:, [group]] - draws for group in range(len(names)))
    pairs = [(*_limits(gap, options.level), (1 + np.sign(gap).mean(axis=0)) / 2) for gap in gaps]
    one, two = ("group", "vertex"), ("group", "other", "vertex")
    fields = {
        "proportion": (one, estimate),
        "lower": (one, lower),
        "upper": (one, upper),
        "difference": (two, estimate[:, None] - estimate),
    }
    of_pairs = "difference_lower", "difference_upper", "probability"
    fields |= {
        name: (two, each) for name, each in zip(of_pairs, np.swapaxes(pairs, 0, 1), strict=True)
    }
    coords = {
        "group": names,
        "other": names,
        "vertex": list(sums),
        "count": ("group", sample.sizes),
    }
    return xr.Dataset(
        fields, coords, {"level": options.level, "rhat": mixing.rhat, "ess": mixing.ess}
    )


def at_design(model: Model, design: Design, level: float) -> dict[str, np.ndarray]:
    """The fields (row, vertex) of `expected`."""
    assert model.effects is not None
    n, parts = len(design[0].values), []
    normal = normal_scores(_POINTS, 1, len(model.names) - 1, 0)[0]
    for rows in np.array_split(np.arange(n), -(-n // _ROWS_AT_ONCE)):
        draws = model.effects.population_means([block.take(rows) for block in design], normal)
        if isinstance(model, WeightedModel) and (identified := model.identification) is not None:
            each = [
                moments.of_draws(model.sources, identified.weight, x) for x in draws.swapaxes(0, 1)
            ]
            draws = moved = moments.sample_means(model.sources, identified, each, 0, lambda: None)[
                0
            ]
        else:
            moved = _with_vertex_error(model, draws)
        parts.append([draws.mean(axis=0), moved.std(axis=0), *_limits(moved, level)])
    return dict(
        zip(("proportion", "sd", "lower", "upper"), np.concatenate(parts, axis=1), strict=True)
    )


def expected(model: Model, table: Any, level: float) -> xr.Dataset:
    if model.effects is None:
        raise ValueError(
            "This fit has no covariates. Fit with them, or use fit.compare for groups."
        )
    frame = covariates.as_points(table, model.covariates)
    if not len(frame):
        raise ValueError("The table has no row. Give one for each setting of the covariates.")
    design = covariates.design_for(frame, model.covariates)
    covariates.check_complete(design, model.covariates)
    for block, each in zip(design[1:], model.covariates, strict=True):
        x, reach = each.centre + each.scale * block.values, (each.high - each.low) / 4
        if not each.levels and ((x < each.low - reach) | (x > each.high + reach)).any():
            warn(
                f"Some values of {each.name!r} lie far outside those that were fitted.", DataWarning
            )
    fields = {name: (("row", "vertex"), x) for name, x in at_design(model, design, level).items()}
    taken = {*fields, "row", "vertex"}
    coords = {f"{n}_" if n in taken else n: ("row", plain(frame[n])) for n in frame}
    return xr.Dataset(
        fields,
        coords | {"row": plain(frame.index), "vertex": model.names},
        {"level": level, "ess": float(model.effects.ess)},
    )
