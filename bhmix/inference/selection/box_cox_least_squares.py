"""Least squares for mixtures in the geometry α, with the errors measured in another, β.

With the Box-Cox curves η = (g^α − 1) / α, a mixture of any size is

    η_i = mean + level_i · (1 + α · mean) + z_i V

Gauss-Newton steps alternate between the observations (level, z) and the bands (mean, V).
"""

import numpy as np

_LINEAR_ROUNDS = 4  # only to rank the geometries, so neither loop need converge
_ROUNDS = 5  # of Gauss-Newton steps after those
_HALVINGS = 4  # tries of a step, the last of which is no step


def _box_cox(logs: np.ndarray, power: float) -> np.ndarray:
    return np.expm1(power * logs) / power if power else logs


def _to_logs(curves: np.ndarray, power: float) -> np.ndarray:
    return np.log(np.maximum(1 + power * curves, 1e-4)) / power if power else curves.clip(-30, 30)


def _regress(weights: np.ndarray, targets: np.ndarray, design: np.ndarray) -> np.ndarray:
    """(a, j) coefficients of `design` (b, j) for each row of `targets` (a, b), with its weights."""
    gram = np.stack([weights @ (design * column[:, None]) for column in design.T], axis=1)
    gram += 1e-10 * np.einsum("aii->a", gram)[:, None, None] * np.eye(design.shape[1])
    return np.linalg.solve(gram, ((weights * targets) @ design)[..., None])[..., 0]


def squared_errors(
    logs: np.ndarray,
    weights: np.ndarray,
    rough: np.ndarray,
    scores: np.ndarray,
    alpha: float,
    beta: float,
) -> np.ndarray:
    """(n,) the weighted errors of the best mixtures.

    `logs` (n, band) are of curves with a mean of 1. `rough` and `scores` (n, m − 1) are the logs
    and the z of their fit in the geometry β, which is the start.
    """
    target, curves = _box_cox(logs, beta), _box_cox(rough, alpha)

    def losses(fitted: np.ndarray) -> np.ndarray:
        return weights * (target - _box_cox(_to_logs(fitted, alpha), beta)) ** 2

    def step(fitted: np.ndarray, design: np.ndarray, by_row: bool) -> tuple[np.ndarray, np.ndarray]:
        turn = (lambda x: x) if by_row else np.transpose
        at = _to_logs(fitted, alpha)
        slope = np.exp((beta - alpha) * at)
        misses = (target - _box_cox(at, beta)) / slope
        change = _regress(turn(weights * slope**2), turn(misses), design)
        before = turn(losses(fitted)).sum(axis=1)
        for halving in range(_HALVINGS):
            worse = turn(losses(fitted + turn(change @ design.T))).sum(axis=1) > before
            if not worse.any():
                break
            change[worse] *= 0.3 if halving < _HALVINGS - 1 else 0
        return change, fitted + turn(change @ design.T)

    def spanning(part: np.ndarray) -> np.ndarray:
        return np.column_stack([1 + alpha * part[:, 0], part[:, 1:]])

    rows = np.column_stack([curves.mean(axis=1) / (1 + alpha * curves.mean()), scores])
    # Linear steps come first: a start that leaves the range of η would never find its way back.
    fixed = weights * np.exp(2 * (beta - alpha) * rough)
    for _ in range(_LINEAR_ROUNDS):
        bands = _regress(fixed.T, (curves - rows[:, :1]).T, spanning(rows))
        rows = _regress(fixed, curves - bands[:, 0], spanning(bands))
    fitted = rows[:, :1] + spanning(rows) @ bands.T
    for _ in range(_ROUNDS):
        change, fitted = step(fitted, spanning(bands), by_row=True)
        rows += change
        change, fitted = step(fitted, spanning(rows), by_row=False)
        bands += change
    return losses(fitted).sum(axis=1)
