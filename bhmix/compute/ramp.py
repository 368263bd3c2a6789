"""The smooth step with which a rule fades in, so that no answer jumps at a threshold."""

from typing import Any

import numpy as np


def ramp(x: Any, low: float, high: float) -> Any:
    """0 up to `low`, 1 from `high` on, and Hermite's cubic between them."""
    share = np.clip((x - low) / (high - low), 0, 1)
    return share * share * (3 - 2 * share)
