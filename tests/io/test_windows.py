"""Lazy arrays."""

import numpy as np
import xarray as xr

from bhmix.io import arrays


def test_a_thinned_image_is_read_in_small_windows(monkeypatch):
    monkeypatch.setattr(arrays, "_MOST_AT_ONCE", 500)
    whole, sizes = np.arange(6000.0).reshape(50, 40, 3), []

    def read(window):
        sizes.append(whole[window].size)
        return whole[window]

    thinned = xr.DataArray(arrays.lazy(whole.shape, float, read))[1::3, ::4]
    assert np.array_equal(thinned, whole[1::3, ::4])
    assert max(sizes) <= 500
