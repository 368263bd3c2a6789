"""Split R-hat and effective sample size for many chains at once.

They equal ArviZ's `rhat(method="split")` and `ess(method="mean")`, which loop in Python.
"""

import numpy as np
from scipy import fft

_FIRST_LAGS = 20  # enough for most chains, and far cheaper than a Fourier transform


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both for `draws` (..., chain, draw). They are NaN where no draw differs from another."""
    shape, count, half = draws.shape[:-2], draws.shape[-2], draws.shape[-1] // 2
    lags, total = min(_FIRST_LAGS, half), 2 * count * half
    # Zeros between the half chains keep a lag from pairing draws of two of them.
    padded = np.zeros((*shape, 2 * count, half + lags), draws.dtype)
    padded[..., :count, :half], padded[..., count:, :half] = draws[..., :half], draws[..., -half:]
    padded = padded.reshape(-1, *padded.shape[-2:])
    means = padded.sum(axis=-1, keepdims=True) / half
    padded[..., :half] -= means
    joined = padded.reshape(len(padded), -1)
    products = [np.vecdot(joined[:, :-lags], joined[:, lag : lag - lags]) for lag in range(lags)]
    autocovariance = np.stack(products, axis=-1) / total

    within = autocovariance[:, :1] * half / (half - 1)
    pooled = autocovariance[:, :1] + means.var(axis=-2, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = np.sqrt(pooled / within)[:, 0]
        time, slow = _autocorrelation_time(1 - (within - autocovariance) / pooled)
        autocovariance = _all_products(padded[slow, :, :half]) / total
        time[slow], _ = _autocorrelation_time(1 - (within[slow] - autocovariance) / pooled[slow])
    ess = np.where(np.isnan(rhat), np.nan, total / np.maximum(time, 1 / np.log10(total)))
    return rhat.reshape(shape), ess.reshape(shape)


def _all_products(chains: np.ndarray) -> np.ndarray:
    """(n, lag) sums of the lagged products of `chains` (n, chain, draw)."""
    length = fft.next_fast_len(2 * chains.shape[-1], real=True)
    spectrum = fft.rfft(chains, length)
    power = (spectrum.real**2 + spectrum.imag**2).sum(axis=-2)
    return fft.irfft(power, length)[:, : chains.shape[-1]]


def _autocorrelation_time(correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By Geyer's initial monotone sequence, and whether that ran to the last of these lags."""
    correlation[..., 0] = 1
    count = max((correlation.shape[-1] - 1) // 2, 1)
    even = correlation[..., : 2 * count : 2]
    pairs = even + correlation[..., 1 : 2 * count : 2]
    ended = pairs <= 0
    ended[..., -1] = True
    end = ended.argmax(axis=-1)[..., None]
    kept = np.where(np.arange(count) < end, np.minimum.accumulate(pairs, axis=-1), 0)
    last, last_pair = (np.take_along_axis(x, end, -1)[..., 0] for x in (even, pairs))
    time = 2 * kept.sum(axis=-1) - 1 + np.where(last_pair >= 0, last, np.maximum(last, 0))
    return time, end[..., 0] == count - 1
