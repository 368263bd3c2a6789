"""Proper priors for the vertices, the noise and the population. Each takes its scale from the fit.

Under a wide normal prior, a larger simplex has more prior volume in every coordinate, and the
vertices drift outward without end. So the edges are normal with a covariance that is learned,
and which is integrated out: a matrix t law.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bhmix.compute.backend import Array
from bhmix.models.effects import POOLING, Design, means_of, places_in
from bhmix.models.priors import Dirichlet, IlrNormal
from bhmix.models.priors.normal import UNIFORM_VARIANCE
from bhmix.models.specification import Specification, UnknownPopulation, UnknownVertices
from bhmix.space.simplex import helmert

_NOISE_LOG_SD = 0.5
_SUM_SD = 0.02  # relative, within which vertices keep their sums


class MatrixT(dist.Distribution):
    """The free vertices (vertex, coordinate), beside any known ones. Its density has no constant.

    Their edges, less what lies along the known vertices' own, have the matrix t law. The rest is
    their place, which is normal and as wide as the fitted simplex.
    """

    def __init__(self, fitted: np.ndarray, n_known: int, are_positive: bool) -> None:
        known, free = fitted[:n_known], fitted[n_known:]
        self.anchor = (known if n_known else free).mean(axis=0)
        self.contrasts = np.eye(len(free)) if n_known else helmert(len(free)).T
        self.known_edges = np.linalg.qr((known[1:] - known[:1]).T)[0]
        self.count = fitted.shape[1] - self.known_edges.shape[1]
        self.dof, self.are_positive = len(self.contrasts) + 2, are_positive
        self.width = np.sqrt(fitted.var(axis=0).mean())
        edges = self._edges(free - self.anchor)
        ridge = 1e-6 * self.width**2 * np.eye(len(edges))
        self.scatter = edges @ edges.T / max(self.count, 1) + ridge
        super().__init__((), free.shape)

    @property
    def support(self) -> Any:  # type: ignore[override]
        each = dist.constraints.softplus_positive if self.are_positive else dist.constraints.real
        return dist.constraints.independent(each, 2)

    def _edges(self, offsets: Array) -> Array:
        return self.contrasts @ (offsets - offsets @ self.known_edges @ self.known_edges.T)

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        edges = self._edges(value - self.anchor)
        place = value - self.anchor - self.contrasts.T @ edges
        root = jnp.linalg.cholesky(self.scatter + edges @ edges.mT)
        log_root = jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)
        return -(self.count + self.dof) * log_root - (place**2).sum((-2, -1)) / self.width**2 / 2

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Where the vertices must be positive, negative values are reflected."""
        first, second = jax.random.split(key)
        precision = dist.WishartCholesky(self.dof, np.linalg.inv(self.scatter))
        normal = jax.random.normal(second, sample_shape + self.event_shape)
        white = self._edges(normal)
        edges = jnp.linalg.solve(precision.sample(first, sample_shape).mT, white)
        found = self.anchor + self.width * normal + self.contrasts.T @ (edges - self.width * white)
        return jnp.abs(found) if self.are_positive else found


def sample_vertices(fitted: Specification, unknown: UnknownVertices) -> Array:
    """(m, coordinate). The site "vertices" has them as users know them."""
    likelihood, j = fitted.likelihood, unknown.n_known
    vertices: Array = fitted.vertices
    if j < len(vertices):
        free = numpyro.sample("free_coordinates", MatrixT(vertices, j, unknown.are_positive))
        if len(held := unknown.held):
            free -= (free - vertices[j:]) @ (held * likelihood.mixing.grid.weights).T @ held
        vertices = jnp.vstack([vertices[:j], free])
    elif unknown.error_sd is not None:
        law = dist.Normal().expand(vertices.shape).to_event(2)
        vertices = vertices + unknown.error_sd * numpyro.sample("source_error", law)
    elif len(unknown.shifts):
        law = dist.Normal().expand([len(unknown.shifts)]).to_event(1)
        shift = jnp.tensordot(numpyro.sample("source_error", law), unknown.shifts, 1)
        vertices = vertices + shift.T @ vertices

    def as_values(coordinates: Array) -> Array:
        return likelihood.mixing.inverse_link(likelihood.curves(coordinates) + unknown.baselines)

    values = numpyro.deterministic("vertices", jnp.asarray(as_values(vertices)))
    if unknown.keep_their_sums:
        ratios = jnp.abs(values).sum(axis=1) / np.abs(as_values(fitted.vertices)).sum(axis=1)
        numpyro.factor("sums", -(((ratios - 1) / _SUM_SD) ** 2).sum() / 2)
    return numpyro.deterministic("coordinates", jnp.asarray(vertices))


def sample_noise_factors(count: int) -> Array:
    """(count,) on the sd of the fitted noise."""
    law = dist.LogNormal(0, _NOISE_LOG_SD).expand([count]).to_event(1)
    return numpyro.sample("noise_factor", law)


class _NonCentred(NamedTuple):
    """An ilr-normal law in standard normal numbers, which mix faster where data say little."""

    mean: Array
    root: Array  # of the covariance

    def sample_proportions(self) -> Array:
        d = len(self.root)
        standard = numpyro.sample("standard_z", dist.Normal().expand([d]).to_event(1))
        z = numpyro.deterministic("z", self.mean + standard @ self.root.T)
        return numpyro.deterministic("proportions", jax.nn.softmax(z @ helmert(d + 1).T))


def _sample_means(design: Design, d: int) -> Array:
    """(n, d) as `effects` defines them."""
    parts = []
    for number, block in enumerate(design):
        sd: Array = UNIFORM_VARIANCE**0.5
        if block.is_pooled:
            sd = numpyro.sample(f"pooling_{number}", dist.Gamma(*POOLING)) ** -0.5
        law = dist.Normal().expand([block.size, d]).to_event(2)
        parts.append(sd * numpyro.sample(f"standard_coefficients_{number}", law))
    coefficients = numpyro.deterministic("coefficients", jnp.vstack(parts))
    return np.hstack([block.dense() for block in design]) @ coefficients


def sample_population(m: int, unknown: UnknownPopulation) -> Any:
    """The law of the proportions."""
    if unknown.design is None:
        law = dist.LogNormal().expand([m]).to_event(1)
        return Dirichlet(numpyro.sample("concentration", law))
    mean = _sample_means(unknown.design, m - 1)
    size = unknown.scatter + numpyro.sample("cov_scale", dist.Exponential(1.0))
    wishart = numpyro.sample("precision_root", dist.WishartCholesky(m + 1, np.eye(m - 1)))
    root = size**0.5 * jax.scipy.linalg.solve_triangular(wishart, np.eye(m - 1), lower=True).T
    cov = numpyro.deterministic("ilr_cov", root @ root.T)
    return IlrNormal(mean, cov) if unknown.is_centred else _NonCentred(mean, root)


def population_at(
    unknown: UnknownPopulation, coefficients: np.ndarray, cov: np.ndarray, z: np.ndarray
) -> dict[str, np.ndarray]:
    """The values of the sites that give an ilr-normal population these parameters and these z."""
    assert unknown.design is not None
    root, sites = np.linalg.cholesky(np.linalg.inv(cov)), {"cov_scale": np.ones(())}
    sites["precision_root"] = (1 + unknown.scatter) ** 0.5 * root
    for number, (block, place) in enumerate(
        zip(unknown.design, places_in(unknown.design), strict=True)
    ):
        sites[f"standard_coefficients_{number}"] = coefficients[place] / UNIFORM_VARIANCE**0.5
        if block.is_pooled:
            sites[f"pooling_{number}"] = np.asarray(1 / UNIFORM_VARIANCE)
    if unknown.is_centred:
        return sites | {"z": z}
    return sites | {"standard_z": (z - means_of(unknown.design, coefficients)) @ root}
