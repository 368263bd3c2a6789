"""The warnings that bhmix gives."""

import contextlib
import sys
import warnings
from collections.abc import Iterator


class DataWarning(UserWarning):
    """Some values were replaced, filled in or left out."""


class FitWarning(UserWarning):
    """There is a reason not to believe the result."""


class ConvergenceWarning(FitWarning):
    """The fit, or the sampling of some observations, did not converge."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the caller's line, however deep inside the package this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "bhmix":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def heard() -> Iterator[list[str]]:
    """The warnings of the block, each once. The list is filled as the block ends."""
    said: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield said
    said += dict.fromkeys(
        str(each.message) for each in caught if issubclass(each.category, UserWarning)
    )
