"""Randomly shifted rank-1 lattice rules (Sloan and Joe, 1994), as normal scores."""

import functools

import numpy as np
from scipy import special


def _generator(count: int, d: int, parts: int) -> np.ndarray:
    """(d,) of a rank-1 lattice, by the component-by-component construction.

    It minimises the error of the whole times that of every `parts`-th point, as both get used.
    """
    odd = np.arange(1, count // 2, 2)
    columns = np.outer(np.arange(count), odd) % count / count
    factors, product = 1 + 2 * (columns**2 - columns + 1 / 6), np.ones(count)
    chosen: list[int] = []
    for _ in range(d):
        whole, part = (product[::j] @ factors[::j] * j / count - 1 for j in (1, parts))
        repeats = np.bincount(chosen, minlength=len(odd))
        chosen.append(int(np.lexsort([whole * part**2, repeats])[0]))
        product = product * factors[:, chosen[-1]]
    return odd[chosen]


@functools.lru_cache(maxsize=32)
def normal_scores(size: int, parts: int, d: int, seed: int) -> np.ndarray:
    """(parts, size, d), for powers of two. Each part is a lattice, and so are all together.

    The random shift keeps the first part clear of whole steps, and so of the far tails.
    """
    rng, count = np.random.default_rng(seed), size * parts
    shift = parts * rng.integers(size, size=d) + parts // 2 + rng.uniform(0.3, 0.7, d)
    places = (np.outer(np.arange(count), _generator(count, d, parts)) + shift) % count / count
    return special.ndtri(places).reshape(size, parts, d).swapaxes(0, 1)
