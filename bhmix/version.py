"""The versions of the package, and of those that a result depends on."""

import platform
from importlib import metadata

VERSION = "0.3.0"


def versions() -> dict[str, str]:
    others = ("jax", "numpyro", "numpy", "scipy", "xarray")
    found = {name: metadata.version(name) for name in others}
    return {"bhmix": VERSION, "python": platform.python_version()} | found
