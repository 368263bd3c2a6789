"""Neighbours that are alike.

Each observation's proportions lie near a smooth field s, which moves in heavy-tailed steps:

    p_i ~ N(s_i, roughness · I)          s_i − s_j ~ Σ_k shares_k N(0, LADDER_k · I) + a break

At a break the two are as unlike as any two observations, which `strangers` describes on the same
ladder. An edge's potential is the law of its step over that of strangers, which is exact along a
series. A lattice has loops, so there it counts by a spanning tree's share of the edges.
It multiplies the prior, and is 1 where every edge is a break.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from bhmix.space.simplex import helmert

LADDER = 0.5 * 3.0 ** -np.arange(13)  # variances, in any direction within the simplex


class Neighbours(NamedTuple):
    shares: np.ndarray  # (axis, rung); what they lack of 1 is the share of breaks
    strangers: np.ndarray  # (rung,)
    roughness: np.ndarray  # ()
    shared_noise: np.ndarray  # () the share of the noise's variance that no averaging removes
    spacing: np.ndarray  # () a table's usual step in its coordinate, or NaN if it has none

    @property
    def strength(self) -> np.ndarray:
        """(axis,) the share of neighbours that are linked."""
        return self.shares.sum(axis=1)

    def couple(self, proportions: Array) -> None:
        """The definition, as NumPyro sites, for proportions (..., m) on a full, even lattice.

        It takes the noise to be independent, and so holds where `shared_noise` is 0.
        """
        import numpyro
        import numpyro.distributions as dist

        centres = jnp.matmul(proportions, helmert(proportions.shape[-1]), precision="highest")
        offsets = numpyro.sample("field", dist.Normal().expand(centres.shape).to_event())
        field = centres + jnp.sqrt(self.roughness) * offsets
        for axis, shares in enumerate(self.shares):
            steps = jnp.diff(field, axis=axis)[..., None]
            rungs = dist.Normal(0, np.sqrt(LADDER)).log_prob(steps).sum(axis=-2)
            unlike = logsumexp(rungs, -1, self.strangers)
            law = logsumexp(rungs, -1, shares + (1 - shares.sum()) * self.strangers)
            numpyro.factor(f"edges_{axis}", (law - unlike).sum() / len(self.shares))
