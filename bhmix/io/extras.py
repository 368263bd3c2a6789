"""Importing the packages that only some users need."""

import importlib
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = {"sklearn.base": "scikit-learn"}.get(module, module.partition(".")[0])
        raise ImportError(
            f"{purpose} needs bhmix's '{extra}' extra: pip install {package}"
        ) from error
