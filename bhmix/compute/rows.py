"""Taking fewer rows."""

import math


def evenly(n: int, most: int) -> slice:
    """At most `most` of n, evenly spaced."""
    return slice(None, None, max(math.ceil(n / most), 1))
