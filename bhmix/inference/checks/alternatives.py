"""Whether the data mix in another way than the fit assumes, and which option would suit them."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from bhmix.inference.checks import geometry
from bhmix.models import basis
from bhmix.models.basis import Sample
from bhmix.models.mixing import Linear, MixingLaw, MixingOptions, Shapes
from bhmix.models.noise import Isotropic, Robust

_ROWS, _VALUES = 400, 50_000  # enough to see what is clear, and cheap beside the fit
_FEW = 100  # observations, which may be too few for the test of curvature
_BESIDE_NOISE = 0.25
_FLIPS = 199
_CHANCE = 0.01
_VISIBLE = 0.03  # a bend, as a share of the data's sd
_CLEARLY = 1.3  # one bend over another
_SYSTEMATIC = 0.4  # the share of the misfit that the proportions explain
_BASELINE_GAIN = 2.0  # in the variance that is left
_DEGREES = (0, 1, 2)


class Curvature(NamedTuple):
    """How the misfit depends on the proportions. Noise does not."""

    share: float  # of the misfit
    size: float  # as a share of the data's sd
    chance: float  # of so much curvature under noise alone


def _shared_with_neighbours(places: np.ndarray, misses: np.ndarray) -> float:
    """The share of the misfit that recurs in the most similar mixture, whatever its pattern."""
    distinct = np.unique(places.round(12), axis=0, return_index=True)[1]  # copies prove nothing
    places, misses = places[distinct], misses[distinct]
    nearest = cKDTree(places).query(places, [2])[1][:, 0]
    return float(
        1
        - ((misses - misses[nearest]) ** 2).sum()
        / ((misses**2).sum() + (misses[nearest] ** 2).sum())
    )


def curvature(sample: Sample, mixing: MixingLaw, d: int) -> Curvature:
    """Regress what lies off the plane of d components on products of their scores."""
    components, scale, curves = basis.learn(sample, mixing, d, Robust)
    root = (np.sqrt(sample.weights) / (scale(curves) if scale else 1))[:, None]
    scores, n = components.truncate(components.rank).project(curves), len(curves)
    # Values mix through the origin. An intercept would let a bend pass for a brightness.
    linear = np.column_stack([np.ones((n, int(mixing.is_closed))), scores[:, :d]]) * root
    pairs = sorted(itertools.combinations_with_replacement(range(d), 2), key=sum)[: (n - d) // 3]
    if not pairs or components.rank <= d:
        return Curvature(0, 0, 1)
    products = np.column_stack([scores[:, a] * scores[:, b] for a, b in pairs]) * root
    both = np.linalg.qr(np.hstack([linear, products]))[0]
    flat, curved = np.split(both, [linear.shape[1]], axis=1)
    misses = scores[:, d : d + 40] * root
    misses -= flat @ (flat.T @ misses)
    # Random signs keep each observation's own amount of noise, and break any pattern.
    signs = np.vstack([np.ones(n), np.random.default_rng(0).choice([-1.0, 1.0], (_FLIPS, n))])
    explained, lost = (((signs[:, None] * q.T) @ misses) ** 2 for q in (curved, flat))
    shares = explained.sum(axis=(1, 2)) / ((misses**2).sum() - lost.sum(axis=(1, 2)))
    share = max((shares[0] - shares[1:].mean()) / (1 - shares[1:].mean()), 0)
    share = max(share, _shared_with_neighbours(scores[:, :d], misses))
    variation = np.average(scores**2, axis=0, weights=root[:, 0] ** 2).sum()
    variation -= (np.average(scores, axis=0, weights=root[:, 0] ** 2) ** 2).sum()
    misfit = float(np.sqrt((misses**2).sum() / (root**2).sum() / variation))
    return Curvature(share, share**0.5 * misfit, float(np.mean(shares >= shares[0])))


def better_baseline(sample: Sample, values: Linear, m: int) -> int | None:
    """The lowest degree that leaves clearly less misfit than the present one."""
    bands, first = len(values.grid), -1 if values.baseline is None else values.baseline

    def left(degree: int) -> float:
        view = replace(values, baseline=None if degree < 0 else degree)
        components = basis.learn(sample, view, m, Isotropic).components
        floor = basis.noise_floor(components, False)
        return float(components.variances[m:].sum() + floor) / (bands - m - degree - 1)

    # With few bands or observations to spare, a chance direction would do as well.
    degrees = [j for j in _DEGREES if j > first and bands > 3 * (m + j + 1)]
    if not degrees or len(sample.weights) < 2 * m + 2:
        return None
    present, others = left(first), [left(degree) for degree in degrees]
    if present < _BASELINE_GAIN * min(others):
        return None
    return next(j for j, v in zip(degrees, others, strict=True) if v < _CLEARLY * min(others))


def better_alpha(sample: Sample, mixing: MixingLaw, m: int, is_curved: bool) -> float | None:
    """A geometry that takes much of the bend away. Linear mixing counts as α = 1."""
    if isinstance(mixing, Shapes):
        shapes = mixing
    elif len(mixing.ignored()) or (sample.values <= 0).mean() > 0.01:
        return None  # they are no shapes
    else:
        shapes = Shapes.learned(sample.values, mixing.grid, MixingOptions(alpha=1.0))
    bends, _, noise = geometry.compare(sample, shapes, m)
    # Where no test has shown a bend, only a gain that stands out from the noise counts.
    least = _VISIBLE if is_curved else max(_BESIDE_NOISE * noise, _VISIBLE)
    own = np.interp(shapes.alpha, geometry.ALPHAS, bends)
    is_clear = own > _CLEARLY * min(bends) and own**2 - min(bends) ** 2 > least**2
    return geometry.ALPHAS[int(np.argmin(bends))] if is_clear else None


class Doubts(NamedTuple):
    """At most one, with the likeliest remedy."""

    always: tuple[str, ...] = ()
    # Vertices with many observations near each are well placed, however the mixtures bend.
    unless_well_placed: tuple[str, ...] = ()


def doubts(sample: Sample, mixing: MixingLaw, m: int, alpha_was_chosen: bool) -> Doubts:
    sample, mixing = basis.narrowed(
        sample.thinned(_ROWS), mixing, _VALUES // min(len(sample.weights), _ROWS)
    )
    found = curvature(sample, mixing, mixing.span(m))
    is_curved = found.chance <= _CHANCE and found.size > _VISIBLE
    alpha = None
    if not alpha_was_chosen and (is_curved or len(sample.weights) < _FEW):
        alpha = better_alpha(sample, mixing, m, is_curved)

    degree, is_shape = None, isinstance(mixing, Shapes)
    if isinstance(mixing, Linear):
        degree = better_baseline(sample, mixing, m)
    elif isinstance(mixing, Shapes) and (mixing.alpha if alpha is None else alpha) > 0.6:
        degree = better_baseline(
            sample, Linear.learned(sample.values, mixing.grid, MixingOptions()), m
        )
    if degree is not None:
        option = f"mixing='linear', baseline={degree}" if is_shape else f"baseline={degree}"
        message = (
            f"A baseline seems to drift between the observations, and is taken for a material. "
            f"The data suit {option} clearly better: fit again with that."
        )
        return Doubts((message,))
    if alpha is not None:
        option = f"alpha={alpha:g}" if is_shape else f"mixing='shape', alpha={alpha:g}"
        if is_shape and alpha > 0.6:
            option = f"mixing='linear' (or {option}, for shares of shape)"
        message = (
            f"The mixtures are curved in this geometry, so the proportions are biased. The data "
            f"suit {option} clearly better: fit again with that, or give known_proportions."
        )
        return Doubts((message,))
    if is_curved and found.share > _SYSTEMATIC:
        message = (
            f"The data cannot place the vertices: few observations are near one of them, and the "
            f"mixing is curved ({found.share:.0%} of the misfit follows from the proportions). The "
            "proportions may be off by more than their intervals. Give some known_proportions."
        )
        return Doubts(unless_well_placed=(message,))
    return Doubts()
