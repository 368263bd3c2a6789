"""The Bayes Hilbert space of densities, and the simplex of proportions."""

from bhmix.space.components import Components, sfpca
from bhmix.space.grid import Grid, make_grid
from bhmix.space.operations import (
    clr,
    clr_inverse,
    inner_product,
    mix,
    mix_linear,
    normalize,
    perturb,
    power,
)
from bhmix.space.simplex import ilr, ilr_inverse
from bhmix.space.splines import roughness_matrix, smooth, spline_basis
from bhmix.space.zeros import replace_zeros

__all__ = [
    "Components",
    "Grid",
    "clr",
    "clr_inverse",
    "ilr",
    "ilr_inverse",
    "inner_product",
    "make_grid",
    "mix",
    "mix_linear",
    "normalize",
    "perturb",
    "power",
    "replace_zeros",
    "roughness_matrix",
    "sfpca",
    "smooth",
    "spline_basis",
]
