"""The neighbours' messages to each observation, by Gaussian belief propagation (Pearl, 1988).

In the principal directions of the likelihood the messages are diagonal, and only the edges' weights
join the directions. Messages run along one axis and then along the next, so that no observation
counts twice, as it would around the lattice's loops. They travel one step in each round. So a block
with a `margin` gives exactly what the whole scene gives.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from bhmix.compute.backend import Array, loop, put, specialised, xp
from bhmix.compute.devices import repays_compiling
from bhmix.models.neighbours import LADDER, Neighbours
from bhmix.models.reduced import Reduced
from bhmix.space.simplex import helmert

_TINY = np.float32(1e-6)  # a precision that says nothing of a proportion
_EDGE_ROUNDS = 6  # after which the edges' weights stay as they are
_MOST_IN_NUMPY = 2**21  # observations of a job: each fit and shape of block has a program
_DIMMEST = 0.05  # brightness


def _rounds(n_axes: int) -> int:
    """A series needs more steps than an image to gather as many observations."""
    return 32 if n_axes == 1 else 4


def margin(n_axes: int) -> int:
    return _rounds(n_axes) + _EDGE_ROUNDS


class Field(NamedTuple):
    """Least-squares proportions on a lattice, in the likelihood's principal directions."""

    mean: np.ndarray  # (d, ...)
    variance: np.ndarray  # (d, ...) infinite where there is no observation
    steps: np.ndarray | None = None  # (n − 1,) along a series, over the usual one


class Links(NamedTuple):
    """The edges along one axis."""

    chance: np.ndarray  # (...) that it is no break
    variance: np.ndarray  # (...) of its step, if it is none


class Cavities(NamedTuple):
    """Of the two ends of the edges along one axis, each without what the other has said."""

    means: tuple[np.ndarray, np.ndarray]
    variances: tuple[np.ndarray, np.ndarray]
    joined: np.ndarray  # (...) whether both ends are there
    steps: np.ndarray | float

    def log_densities(self, rungs: np.ndarray, steps: np.ndarray | float) -> np.ndarray:
        """(rung, ...) of the gap between the ends, up to a constant."""
        square, gap_variance = (self.means[0] - self.means[1]) ** 2, sum(self.variances)
        totals = (gap_variance + np.float32(LADDER[rung]) * steps for rung in rungs)
        return -0.5 * xp.stack([(square / total + xp.log(total)).sum(axis=0) for total in totals])

    def log_strangers(self, strangers: np.ndarray) -> np.ndarray:
        rungs = np.flatnonzero(strangers)
        logs = self.log_densities(rungs, 1.0)
        top = logs.max(axis=0)
        return top + xp.log(xp.tensordot(strangers[rungs].astype("f4"), xp.exp(logs - top), 1))


def _least_squares(reduced: Reduced) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The directions (m, d), and the proportions' estimate and its variance (d, n) along them."""
    design, sd = reduced.shared.design, reduced.shared.brightness_sd
    m = design.shape[1]
    basis = within = helmert(m)
    if sd is not None:
        basis = np.column_stack([within, np.full(m, sd / m)])
    ridge = np.diag(np.append(np.full(m - 1, 1e-6), 1)[: len(basis.T)])  # a brightness has a prior

    def inverse_gram(spanned: np.ndarray) -> np.ndarray:
        return np.linalg.inv(spanned.mT @ spanned + ridge)

    axes = np.linalg.eigh(inverse_gram(design @ basis)[: m - 1, : m - 1])[1]
    spanned, centred = reduced.designs @ basis, reduced.y.T - reduced.designs.mean(axis=2)
    inverse = inverse_gram(spanned)
    found = np.einsum("...ar,...r->a...", inverse @ spanned.mT, centred)
    brightness = 1.0 if sd is None else np.maximum(1 + sd * found[-1], _DIMMEST)
    variances = np.einsum("aj,nab,bj->jn", axes, inverse[:, : m - 1, : m - 1], axes)
    return (
        within @ axes,
        axes.T @ found[: m - 1] / brightness,
        variances / (reduced.gain * brightness**2),
    )


def _edge_posteriors(edges: Cavities, shares: np.ndarray, strangers: np.ndarray) -> Links:
    rungs = np.flatnonzero(shares)
    logs = edges.log_densities(rungs, edges.steps) - edges.log_strangers(strangers)
    odds = xp.exp(xp.clip(logs, -60, 60).T + xp.log(shares[rungs]).astype("f4")).T
    linked = odds.sum(axis=0)
    return Links(
        edges.joined * linked / (linked + np.float32(max(1 - shares.sum(), 1e-6))),
        xp.tensordot(LADDER[rungs].astype("f4"), odds, 1) / linked * edges.steps,
    )


class _Lines:
    """The lines along one axis. A belief (2, d, ...) is a precision, and that times the mean."""

    def __init__(self, own: np.ndarray, axis: int) -> None:
        after = (slice(None),) * (-1 - axis)
        self.first, self.second = (..., slice(-1), *after), (..., slice(1, None), *after)
        self.own, (self.forward, self.backward) = own, (xp.zeros_like(own), xp.zeros_like(own))

    @property
    def incoming(self) -> np.ndarray:
        return self.forward + self.backward

    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        return (self.own + self.forward)[self.first], (self.own + self.backward)[self.second]

    def cavities(self, field: Field) -> Cavities:
        (one, other), present = self._ends(), xp.isfinite(field.variance[0])
        return Cavities(
            (one[1] / one[0], other[1] / other[0]),
            (1 / one[0], 1 / other[0]),
            present[self.first] & present[self.second],
            1.0 if field.steps is None else field.steps.astype("f4"),
        )

    def advance(self, links: Links, rounds: int) -> "_Lines":
        def step(_: int, messages: tuple[Array, Array]) -> tuple[Array, Array]:
            self.forward, self.backward = messages
            ahead, back = (
                end * (links.chance / (1 + links.variance * end[0])) for end in self._ends()
            )
            return put(self.forward, self.second, ahead), put(self.backward, self.first, back)

        self.forward, self.backward = loop(0, rounds, step, (self.forward, self.backward))
        return self


def own_noise(field: Field, law: Neighbours) -> np.ndarray:
    """What neighbours have in common moves with the field, and counts as a part of it."""
    return field.variance * np.float32(1 - law.shared_noise)


def _infer_edges(field: Field, law: Neighbours, own: np.ndarray) -> dict[int, Links]:
    """Here messages do go around loops: a faint boundary shows only along its length."""
    axes, links = range(-len(law.shares), 0), {}
    chains = [_Lines(own, axis) for axis in axes]
    for _ in range(_EDGE_ROUNDS):
        for axis in np.compress(law.strength > 0, axes):
            edges = chains[axis].cavities(field)
            links[axis] = _edge_posteriors(edges, law.shares[axis], law.strangers)
            chains[axis].advance(links[axis], 1)
        incoming = [each.incoming for each in chains]
        for place, each in enumerate(chains):
            each.own = sum(incoming[:place] + incoming[place + 1 :], own)
    return links


def propagate(field: Field, law: Neighbours) -> tuple[np.ndarray, list[Cavities]]:
    """Each observation's incoming message on its s_i, and the edges along each axis."""
    n_axes, precision = len(law.shares), 1 / (own_noise(field, law) + np.float32(law.roughness))
    own = xp.stack([precision + _TINY, precision * field.mean])
    links, incoming = _infer_edges(field, law, own), xp.zeros_like(own)
    lines = {axis: _Lines(own, axis) for axis in range(-n_axes, 0)}
    for start in range(len(links)):
        first, *later = np.roll(list(links), start)
        gathered = lines[first].advance(links[first], _rounds(n_axes)).incoming
        for axis in later:
            gathered += _Lines(own + gathered, axis).advance(links[axis], _rounds(n_axes)).incoming
        incoming += gathered / len(links)
    return incoming, [each.cavities(field) for each in lines.values()]


class Lattice(NamedTuple):
    """Where the rows of a block lie."""

    shape: tuple[int, ...]
    positions: np.ndarray | None = None  # (n,) along a series, in usual steps and in any order

    @property
    def order(self) -> np.ndarray:
        if self.positions is None:
            return np.arange(math.prod(self.shape))
        return np.argsort(self.positions, stable=True)


def lay_out(reduced: Reduced, usable: np.ndarray, lattice: Lattice) -> tuple[np.ndarray, Field]:
    """The directions, and the field. `reduced` holds the rows at which `usable` (n,) is true."""
    directions, *found = _least_squares(reduced)
    flat = np.zeros((2, directions.shape[1], len(usable)), "f4")
    flat[1], order = np.inf, lattice.order
    flat[:, :, usable] = found
    steps = None if lattice.positions is None else np.diff(lattice.positions[order])
    mean, variance = flat[..., order].reshape(2, -1, *lattice.shape)
    return directions, Field(mean, variance, steps)


def messages(law: Neighbours, field: Field) -> Array:
    return propagate(field, law)[0]


def with_neighbours(
    reduced: Reduced, law: Neighbours, usable: np.ndarray, lattice: Lattice, size: float = 0
) -> Reduced:
    """The `size` of the whole job decides whether the messages' passing is compiled."""
    directions, field = lay_out(reduced, usable, lattice)
    is_compiled = repays_compiling(size, _MOST_IN_NUMPY)
    incoming = (
        specialised(messages, law)(jax.device_put(field)) if is_compiled else messages(law, field)
    )
    places = np.argsort(lattice.order)[usable]
    precision, weighted, variance = (
        part.reshape(len(part), -1)[:, places] for part in (*np.asarray(incoming), field.variance)
    )
    # So weakened, the message leaves the noise that is shared in the posterior.
    own, message_precision = 1 - law.shared_noise, precision / (1 + law.roughness * precision)
    root = np.sqrt(
        own**2 * message_precision / (1 + own * law.shared_noise * variance * message_precision)
    )
    offsets = directions.T[:, :, None] - (weighted / (precision + _TINY))[:, None]
    return reduced._replace(nearby=(root[:, None] * offsets).astype("f4"))
