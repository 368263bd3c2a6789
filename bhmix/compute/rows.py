"""Taking fewer rows."""

import math

# The sizes of samples of rows. A scale or a share that is measured on them errs by about:
FEW_ROWS = 512  # 4%
SOME_ROWS = 2048  # 2%
MANY_ROWS = 4096  # 1.5%


def evenly(n: int, most: int) -> slice:
    """At most `most` of n, evenly spaced."""
    return slice(None, None, max(math.ceil(n / most), 1))
