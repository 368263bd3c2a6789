"""Draws that `az.extract` can stack, although a table's rows are a dimension named "sample".

ArviZ gives that name to the stacked chains and draws. Programs rely on both, so the rows keep it
until the moment of stacking, and are called "observation" from then on.
"""

from typing import Any

import xarray as xr


def _stack(data: Any, plain: Any, dim: Any, options: dict[str, Any]) -> Any:
    if "sample" in data.dims and "sample" in (dim or options):
        data = data.rename(sample="observation")
    return plain.stack(data, dim, **options)


class _StackableArray(xr.DataArray):
    __slots__ = ()

    def stack(self, dim: Any = None, **options: Any) -> Any:  # type: ignore[override]
        return _stack(self, xr.DataArray, dim, options)


class StackableDraws(xr.Dataset):
    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return _StackableArray(found) if isinstance(found, xr.DataArray) else found

    def stack(self, dim: Any = None, **options: Any) -> Any:  # type: ignore[override]
        return _stack(self, xr.Dataset, dim, options)


class DrawsTree(xr.DataTree):
    def to_dataset(self, *arguments: Any, **options: Any) -> xr.Dataset:
        found = super().to_dataset(*arguments, **options)
        return StackableDraws(found.data_vars, found.coords, found.attrs)
