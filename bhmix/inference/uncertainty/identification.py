"""Which differences between proportions the bands can tell, and which they cannot.

With four sources on two tracers, a whole line of proportions gives one mixture. Nothing that is
learned from the data may narrow the prior along such a line, however many observations there are.
The directions come from the singular values of the design, in units of one observation's noise.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform

from bhmix.compute.ramp import ramp
from bhmix.models.sources import SourceCurves
from bhmix.space.simplex import helmert

# The sd that one observation leaves in a direction, over which that counts as unseen. Uniform
# proportions of three to seven sources have an sd of 0.29 to 0.13.
_UNSEEN = (0.3, 0.6)
_FLAT = 10.0  # that sd, from which a thousand observations tell next to nothing
_FREE_TOTAL = 30.0  # the relative sd that stands for an infinite one
_INVOLVED = 0.1  # a source's loading on a unit direction, from which it is named


class LinearMean(NamedTuple):
    """The sources near one curve, on the few axes that their mixtures span."""

    projection: np.ndarray  # (r, band) in units of one observation's noise
    design: np.ndarray  # (r, m)
    total_cov: np.ndarray  # (r, r) from a total that is not known


def linear_mean(
    sources: SourceCurves, weight: np.ndarray, shares: np.ndarray, curve: np.ndarray
) -> LinearMean:
    """Near the `shares` (m,) that give about that `curve`, with a `weight` for each band."""
    root, curves = np.sqrt(weight), sources.linearised(shares, curve)
    columns = np.vstack([sources.ignored, curves]) * root
    projection = np.linalg.qr(columns.T)[0][:, len(sources.ignored) :].T * root
    along = min(float(sources.total_sd / sources.total), _FREE_TOTAL) * projection @ curve
    return LinearMean(projection, projection @ curves.T, np.outer(along, along))


def singular_axes(design: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a whitened `design` (r, m): axes (r, k) of the data and (m, m − 1) of p; and their sd."""
    basis = helmert(design.shape[1])
    left, values, right = np.linalg.svd(design @ basis)
    precise = np.pad(values, (0, len(right) - len(values)))
    return left[:, : len(values)], basis @ right.T, 1 / np.maximum(precise, 1e-6)


def unseen_shares(sd: np.ndarray) -> np.ndarray:
    """From 0 for a direction that the bands tell, to 1 for one that they do not."""
    return ramp(sd, *_UNSEEN)


def _in_words(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


class Identification(NamedTuple):
    axes: np.ndarray  # (m, m − 1) orthonormal changes of the proportions
    sd: np.ndarray  # (m − 1,) along each, from the likelihood of one usual observation
    weight: np.ndarray  # (band,) of such an observation's values, at a total of 1
    concentration: np.ndarray  # (m,) of the stated Dirichlet prior, which is uniform by default

    @property
    def unseen(self) -> np.ndarray:
        """(m, m) the projection on the directions that the bands cannot tell."""
        return self.axes * unseen_shares(self.sd) @ self.axes.T

    @property
    def is_partial(self) -> bool:
        """Whether some direction is more unseen than seen."""
        return bool(unseen_shares(self.sd).max() > 0.5)

    @property
    def ties(self) -> np.ndarray:
        """(m,) from 0 for a source whose share the bands tell, to 1 for one that is in a trade."""
        return ramp(np.sqrt(np.abs(np.diag(self.unseen))), 0, 3 * _INVOLVED)

    def note(self, names: list[str]) -> list[str]:
        """The flattest trade, and the two sources that are most alike, which are those to merge."""
        if not self.is_partial:
            return []
        flat = self.axes[:, self.sd >= min(self.sd.max(), _FLAT)]
        alike = squareform(pdist(self.axes / self.sd)) + np.where(
            flat @ flat.T < -(_INVOLVED**2), 0, np.inf
        )
        first, second = np.unravel_index(np.argmin(alike), alike.shape)
        trade, labels = (
            flat @ (flat[first] - flat[second]),
            np.array([repr(name) for name in names]),
        )
        up, down = (
            _in_words(labels[side * trade > _INVOLVED * np.linalg.norm(trade)].tolist())
            for side in (1, -1)
        )
        found = (
            f"The bands can hardly tell some sources apart: more {up} with less {down} gives nearly"
        )
        found += " the same mixture."
        if self.sd.max() >= _FLAT:
            found = (
                f"The bands cannot tell all the sources apart: more {up} with less {down} gives "
                "the same mixture. Along such a trade the intervals keep the prior's width, "
                "however many samples there are."
            )
        if flat.shape[1] > 1:
            found += f" There are {flat.shape[1]} independent trades."
        return [
            f"{found} For a narrower answer, merge {labels[first]} with {labels[second]} (merge= "
            "in compare), or add a band in which they differ."
        ]


def identify(
    sources: SourceCurves, weight: np.ndarray, shares: np.ndarray, concentration: np.ndarray
) -> Identification:
    """At the usual `shares` (m,). The sources' own error counts as noise."""
    projection, design, cov = linear_mean(sources, weight, shares, sources.mix(shares))
    if sources.error_sd is not None:
        cov = cov + projection * sources.variance_from(sources.error_sd, shares) @ projection.T
    white = np.linalg.solve(np.linalg.cholesky(np.eye(len(cov)) + cov), design)
    return Identification(*singular_axes(white)[1:], weight, concentration)
