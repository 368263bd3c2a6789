"""Public data for trying bhmix."""

import numpy as np
import xarray as xr

from bhmix.io.extras import require


def indian_pines() -> xr.DataArray:
    """The AVIRIS scene (y, x, band), with its land-cover classes as the coordinate "label".

    By Baumgardner, Biehl and Landgrebe (2015), doi:10.4231/R7RX991C, CC BY 3.0. Class 0 is
    unlabelled, 14 is Woods and 16 is Stone-Steel-Towers.
    """
    scene = require("tensorly.datasets", "demo", "Indian Pines").load_indian_pines()
    labels, wavelengths = scene.ticks
    coords = {
        "band": ("band", np.asarray(wavelengths, dtype=float), {"units": "nm"}),
        "label": (("y", "x"), np.asarray(labels)),
    }
    return xr.DataArray(np.asarray(scene.tensor), coords, ("y", "x", "band"), "indian_pines")
