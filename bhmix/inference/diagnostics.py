"""Split R-hat and effective sample size for many chains at once.

They equal ArviZ's `rhat(method="split")` and `ess(method="mean")`, which loop in Python.
"""

import numpy as np
from scipy import fft


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both for `draws` (..., chain, draw). They are NaN where no draw differs from another."""
    half = draws.shape[-1] // 2
    chains = np.concatenate([draws[..., :half], draws[..., -half:]], axis=-2)
    means = chains.mean(axis=-1, keepdims=True)
    chains -= means
    length = fft.next_fast_len(2 * half, real=True)
    spectrum = fft.rfft(chains, length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=-2)
    autocovariance = fft.irfft(power, length)[..., :half] / half

    within = autocovariance[..., :1] * half / (half - 1)
    pooled = autocovariance[..., :1] + means.var(axis=-2, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = np.sqrt(pooled / within)[..., 0]
        correlation = 1 - (within - autocovariance) / pooled
    correlation[..., 0] = 1
    total = half * chains.shape[-2]
    time = np.maximum(_autocorrelation_time(correlation), 1 / np.log10(total))
    return rhat, np.where(np.isnan(rhat), np.nan, total / time)


def _autocorrelation_time(correlation: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence of sums of neighbouring lags."""
    count = max((correlation.shape[-1] - 1) // 2, 1)
    even = correlation[..., : 2 * count : 2]
    pairs = even + correlation[..., 1 : 2 * count : 2]
    ended = pairs <= 0
    ended[..., -1] = True
    end = ended.argmax(axis=-1)[..., None]
    kept = np.where(np.arange(count) < end, np.minimum.accumulate(pairs, axis=-1), 0)
    last, last_pair = (np.take_along_axis(x, end, -1)[..., 0] for x in (even, pairs))
    return 2 * kept.sum(axis=-1) - 1 + np.where(last_pair >= 0, last, np.maximum(last, 0))
