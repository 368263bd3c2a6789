"""A smooth transport map, through which HMC sees nearly a standard normal law.

This is map-accelerated MCMC (Parno and Marzouk, 2018). Short trajectories there mix better than
long ones do after whitening alone. Finding the map costs more than an E-step, so it serves only
long chains.
"""

from typing import NamedTuple

import jax
import numpy as np

from bhmix.compute.backend import Array, is_jax, xp
from bhmix.compute.small import total
from bhmix.inference.posterior import chart as charts
from bhmix.inference.posterior.chart import Chart
from bhmix.inference.posterior.cubature import transport_map
from bhmix.inference.posterior.cubature.transport_map import Axes
from bhmix.inference.posterior.laplace import LaplaceApproximation

_MATCHED = 1.5  # the normal score on each side at which it meets the tables
_MOST_SKEW = 0.6  # well under 1, where the warp would fold


class Reparameterisation(NamedTuple):
    """Along each axis, x = centre + scale · (z + skew · √(1 + z²)). HMC samples z."""

    chart: Chart
    axes: Axes
    centre: Array  # (d, n)
    scale: Array
    skew: Array

    def _bend(self, z: Array) -> tuple[Array, Array, Array]:
        """x, its slope over the scale, and 1 / √(1 + z²)."""
        inverse = 1 / xp.sqrt(1 + z * z)
        x = self.centre + self.scale * (z + self.skew * (1 + z * z) * inverse)
        return x, 1 + self.skew * z * inverse, inverse

    def energy_and_draw(self, z: Array) -> tuple[Array, Array]:
        """The draw is the proportions, which come almost free with the energy."""
        x, slope, _ = self._bend(z)
        point = charts.evaluate(self.chart, transport_map.shear(self.axes, x)[0])
        return charts.energy(point) - total(xp.log(slope)), charts.proportions(self.chart, point)

    def draw_size(self) -> int:
        return len(self.scale) + 1

    def rough_gradient(self, z: Array) -> Array:
        x, slope, inverse = self._bend(z)
        u, slopes = transport_map.shear(self.axes, x)
        force = transport_map.pull_back(self.axes, slopes, self.chart.rough_gradient(u))
        return force * self.scale * slope - self.skew * inverse * inverse * inverse / slope


def find(approximation: LaplaceApproximation) -> Reparameterisation:
    """The map that meets the tables of `transport_map` at the median and on both sides."""
    axes, table = transport_map.prepare(approximation)
    places = np.searchsorted(transport_map.SCORES, [-_MATCHED, 0, _MATCHED])
    low, middle, high = np.asarray(table)[:, places].swapaxes(0, 1)
    z = _MATCHED / transport_map.power(len(low)) ** 0.5
    scale = (high - low) / (2 * z)
    skew = (high + low - 2 * middle) / (2 * scale * ((1 + z * z) ** 0.5 - 1))
    skew = np.clip(np.nan_to_num(skew), -_MOST_SKEW, _MOST_SKEW)
    own = np.nan_to_num(middle - scale * skew), np.nan_to_num(scale, nan=1), skew
    return Reparameterisation(
        approximation.chart, axes, *(jax.device_put(own) if is_jax(table) else own)
    )
