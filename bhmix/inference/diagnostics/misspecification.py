"""Tests of the mixing law, and the option that would suit the data better.

Curvature is found by a RESET-type regression (Ramsey, 1969), with a sign-flipping test. Each remedy
is tried on principal components, and judged by the residual variance that it leaves.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from bhmix.inference.diagnostics import missing_material
from bhmix.inference.diagnostics.missing_material import Leftover
from bhmix.inference.selection import box_cox
from bhmix.models import basis
from bhmix.models.basis import Basis, Sample
from bhmix.models.likelihoods import Isotropic, Robust
from bhmix.models.mixing import Linear, MixingLaw, MixingOptions, Shapes
from bhmix.models.mixing.intimate import Intimate

_ROWS, _BANDS, _VALUES = 400, 250, 50_000  # enough to see what is clear, and cheap beside the fit
_FEW = 100  # observations, which may be too few for the test of curvature
_BESIDE_NOISE = 0.25  # a bend, over the noise's sd
_FLIPS = 199  # which with the data themselves give chances in steps of 0.005
_CHANCE = 0.01  # the level of the test of curvature
_VISIBLE = 0.03  # a bend, as a share of the data's sd
_CLEARLY = 1.3  # one bend over another
_SYSTEMATIC = 0.4  # the share of the misfit that the proportions explain
_LEAST_GAIN = 2.0  # of a remedy, in the variance that is left
_EXACT = 1e-3  # a misfit, over the data's sd, that no remedy need lower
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


def curvature(sample: Sample, learned: Basis, is_closed: bool, d: int) -> Curvature:
    """Regress what lies off the plane of d components on products of their scores."""
    components, scale, curves = learned
    root = (np.sqrt(sample.weights) / (scale(curves) if scale else 1))[:, None]
    scores, n = components.truncate(components.rank).project(curves), len(curves)
    # Values mix through the origin. An intercept would let a bend pass for a brightness.
    linear = np.column_stack([np.ones((n, int(is_closed))), scores[:, :d]]) * root
    products = missing_material.products(scores[:, :d], (n - d) // 3) * root
    if not products.size or components.rank <= d:
        return Curvature(0, 0, 1)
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


def _reconstructed(sample: Sample, mixing: MixingLaw, d: int) -> np.ndarray:
    """(n, band) the whole curves, as nearly as d components give them."""
    components, _, curves = basis.weighted_pca(sample, mixing, d, Isotropic)
    leading = components.truncate(d)
    misses = curves - leading.expand(leading.project(curves))
    return mixing.whole_curves(sample.values) - misses


def _residual_variance(sample: Sample, mixing: MixingLaw, d: int) -> float:
    """The variance of the values about d components, for each degree of freedom."""
    misses = mixing.comparable(sample.values) - mixing.restore(_reconstructed(sample, mixing, d))
    n, bands = misses.shape
    spare = max(bands - d - len(mixing.ignored()), 1) * max(n - d, 1)
    floor = _EXACT**2 * np.nansum(np.nanvar(mixing.comparable(sample.values), axis=0)) / bands
    return float(np.nansum(misses**2) / spare + floor)


def _gain_from_shifts(sample: Sample, mixing: MixingLaw, d: int) -> float:
    """To first order a shift adds the curve's slope. Smooth noise would follow any such curve."""
    fitted = _reconstructed(sample, mixing, d)
    if np.isnan(fitted).any() or len(np.unique(mixing.grid.axis)) < len(mixing.grid):
        return 1.0
    misses, slopes = mixing.whole_curves(sample.values) - fitted, np.gradient(fitted, axis=1)
    slopes /= np.gradient(mixing.grid.axis)
    frame = np.linalg.svd(fitted, full_matrices=False)[2][: d + mixing.is_closed]
    slopes -= slopes @ frame.T @ frame
    taken = np.sum(np.vecdot(misses, slopes) ** 2 / (np.vecdot(slopes, slopes) + 1e-300))
    floor = _EXACT**2 * fitted.var(axis=0).sum() * len(fitted)
    return float(1 + taken / (np.sum(misses**2) - taken + floor))


def _baseline_gains(sample: Sample, values: Linear, m: int) -> dict[int, float]:
    """By degree. With few bands or observations to spare, a chance direction would do as well."""
    first = -1 if values.baseline is None else values.baseline
    degrees = [j for j in _DEGREES if j > first and len(values.grid) > 3 * (m + j + 1)]
    if not degrees or len(sample.weights) < 2 * m + 2:
        return {}
    present = _residual_variance(sample, values, m)
    return {
        j: present / _residual_variance(sample, replace(values, baseline=j), m) for j in degrees
    }


def _gain_from_albedo(sample: Sample, mixing: MixingLaw, m: int) -> float:
    if type(mixing) is not Linear:
        return 1.0
    try:
        powder = Intimate.learned(
            sample.values, mixing.grid, MixingOptions(baseline=mixing.baseline)
        )
    except ValueError:  # they are no reflectances
        return 1.0
    return _residual_variance(sample, mixing, m) / _residual_variance(sample, powder, m)


class Remedy(NamedTuple):
    gain: float  # by which it divides the variance that is left
    cause: str
    option: str
    size: int = 1  # the numbers that it adds for each observation

    @property
    def message(self) -> str:
        return f"{self.cause} The data suit {self.option} clearly better: fit again with that."


def _remedies(
    sample: Sample, mixing: MixingLaw, m: int, alpha: float | None, is_curved: bool
) -> list[Remedy]:
    """A baseline, shifts and intimate mixing, each with its gain. The simplest come first."""
    found, gains, prefix = [], {}, ""
    if isinstance(mixing, Linear):
        gains = _baseline_gains(sample, mixing, m)
    elif isinstance(mixing, Shapes) and (mixing.alpha if alpha is None else alpha) > 0.6:
        values, prefix = (
            Linear.learned(sample.values, mixing.grid, MixingOptions()),
            "mixing='linear', ",
        )
        gains = _baseline_gains(sample, values, m)
    drift = "A baseline seems to drift between the observations, and is taken for a material."
    found += [Remedy(gain, drift, f"{prefix}baseline={j}", j + 1) for j, gain in gains.items()]
    moved = "The observations seem to be shifted along the grid."
    found.append(Remedy(_gain_from_shifts(sample, mixing, mixing.span(m)), moved, "shift=True"))
    if is_curved:
        bent = "The mixtures are curved as those of powders are, so the proportions are biased."
        found.append(Remedy(_gain_from_albedo(sample, mixing, m), bent, "mixing='intimate'"))
    return found


def _missing_material(sample: Sample, learned: Basis, mixing: MixingLaw, d: int) -> Leftover | None:
    components, scale, curves = learned
    leading = components.truncate(d)
    scores, rows = leading.project(curves), sample.weights / (scale(curves) ** 2 if scale else 1)
    amounts = np.column_stack([np.ones((len(curves), int(mixing.is_closed))), scores])
    fitted, weight = leading.expand(scores), np.outer(rows, mixing.grid.weights)
    spent = amounts.shape[1] + len(mixing.ignored())
    return missing_material.find(curves - fitted, fitted, weight, amounts, spent)


def better_alpha(sample: Sample, mixing: MixingLaw, m: int, is_curved: bool) -> float | None:
    """A geometry that takes much of the bend away. Linear mixing counts as α = 1."""
    if isinstance(mixing, Shapes):
        shapes = mixing
    elif len(mixing.ignored()) or mixing.takes_angles or (sample.values <= 0).mean() > 0.01:
        return None  # they are no shapes, or are powders, whose values are meant to be curved
    else:
        shapes = Shapes.learned(sample.values, mixing.grid, MixingOptions(alpha=1.0))
    bends, _, noise = box_cox.compare(*basis.narrowed(sample, shapes, _BANDS), m)
    # Where no test has shown a bend, only a gain that stands out from the noise counts.
    least = _VISIBLE if is_curved else max(_BESIDE_NOISE * noise, _VISIBLE)
    own = np.interp(shapes.alpha, box_cox.ALPHAS, bends)
    is_clear = own > _CLEARLY * min(bends) and own**2 - min(bends) ** 2 > least**2
    return box_cox.ALPHAS[int(np.argmin(bends))] if is_clear else None


class Findings(NamedTuple):
    """At most one warning, with the likeliest remedy."""

    always: tuple[str, ...] = ()
    # Vertices with many observations near each are well placed, however the mixtures bend.
    unless_well_placed: tuple[str, ...] = ()
    missing: Leftover | None = None  # its shape is on all the bands


def _for_alpha(alpha: float, is_shape: bool) -> Remedy:
    option = f"alpha={alpha:g}" if is_shape else f"mixing='shape', alpha={alpha:g}"
    if is_shape and alpha > 0.6:
        option = f"mixing='linear' (or {option}, for shares of shape)"
    cause = "The mixtures are curved in this geometry, so the proportions are biased."
    return Remedy(np.inf, cause, option)


def check_model(
    sample: Sample, mixing: MixingLaw, m: int, alpha_was_chosen: bool, are_named: bool = False
) -> Findings:
    """Test for curvature and for a missing material, and name the likeliest remedy."""
    whole, d = sample.thinned(_ROWS), mixing.span(m)
    sample, narrow = basis.narrowed(whole, mixing, _VALUES // len(whole.weights))
    learned = basis.weighted_pca(sample, narrow, d, Robust)
    found = curvature(sample, learned, mixing.is_closed, d)
    is_curved = found.chance <= _CHANCE and found.size > _VISIBLE
    alpha = None
    if not alpha_was_chosen and (is_curved or len(sample.weights) < _FEW):
        alpha = better_alpha(sample, narrow, m, is_curved)
    missing = _missing_material(sample, learned, narrow, d)
    if missing is not None and len(narrow.grid) < len(mixing.grid):  # its shape needs all the bands
        missing = _missing_material(whole, basis.weighted_pca(whole, mixing, d, Robust), mixing, d)
    remedies = [] if are_named else _remedies(sample, narrow, m, alpha, is_curved)
    best = max((remedy.gain for remedy in remedies), default=0)
    otherwise = ""
    if missing is not None:  # a further vertex can stand in for a remedy, so a tie is the remedy's
        gain = _residual_variance(sample, narrow, d) / _residual_variance(
            sample, narrow, d + missing.rank
        )
        remedies = [r for r in remedies if r.size <= missing.rank or r.gain > _CLEARLY * gain]
        best = max(best, gain)
        otherwise = " If that cannot be the cause, a material is missing: raise n_vertices."
    for remedy in remedies:
        if remedy.gain > max(_LEAST_GAIN, best / _CLEARLY):
            return Findings((remedy.message + otherwise,))
    if alpha is not None and missing is None:
        return Findings((_for_alpha(alpha, mixing.is_closed).message,))
    if is_curved and found.share > _SYSTEMATIC and missing is None:
        message = (
            f"The data cannot place the vertices: few observations are near one of them, and the "
            f"mixing is curved ({found.share:.0%} of the misfit follows from the proportions). The "
            "proportions may be off by more than their intervals. Give some known_proportions."
        )
        return Findings(unless_well_placed=(message,))
    return Findings(missing=missing)
