"""What all observations share of each combination of a library's members.

A normal law stands in for the prior of a combination's amounts. That makes it a Bayesian linear
regression, whose posterior covariance does not depend on the observation.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from bhmix.compute.backend import Array
from bhmix.models.bundles import Bundles
from bhmix.models.likelihoods.base import HEAVY_DOF
from bhmix.models.params import Parameters


class Regressions(NamedTuple):
    """Lists of arrays (combination,), with an entry for each slot. Empty slots hold zeros."""

    picks: list[Array]  # the members, and a last one of zeros for an empty slot
    homes: list[Array]  # their classes, and m where there is none
    roots: list[list[Array]]  # by column, a triangular root of the amounts' posterior covariance
    fitted: list[Array]  # each member's product with the prior's mean mixture
    precision: Array  # of the noise
    share: Array  # the prior's mean of each amount
    size: Array  # the count of members


class CombinationTables(NamedTuple):
    whitener: Array  # (k, k) of the scores
    members: Array  # (member + 1, k) whitened
    scores: Array  # (member + 1, k) as they are
    regressions: Regressions
    inverse_sd: Array  # (slot, combination) of the amounts
    log_rough: Array  # (combination,) the terms of the evidence that no observation changes
    log_unit: Array  # (combination,) of the noise's density
    log_prior: Array  # (combination,) with the density on its face, and the proposal's volume
    is_shade: Array  # (m,)
    dof: Array  # () of the noise
    brightness: Array  # () b₀
    brightness_sd: Array  # () τ
    gain_sd: Array  # () γ


def stand_in_variances(
    brightness: Any, brightness_sd: Any, gain_sd: Any, size: Any
) -> tuple[Any, Any]:
    """Of the normal law of the amounts: across their sum, and along it."""
    gains = (gain_sd / size) ** 2
    across, along = 1.5 / (size * (size + 1)) + gains, 1.5 * brightness_sd**2 / size + gains
    return brightness**2 * across, brightness**2 * along


def tabulate(bundles: Bundles, params: Parameters, dof: float = HEAVY_DOF) -> CombinationTables:
    scores, m = np.pad(bundles.members, ((0, 1), (0, 0))), params.vertices.shape[1]
    whitener, log_det = params.noise.whiten(np.eye(k := scores.shape[1]))
    members, sizes, variances = scores @ whitener, bundles.sizes, bundles.variances
    scales = float(bundles.brightness), params.brightness_sd or 0, float(bundles.gain_sd)
    picked = members[bundles.combinations]
    gram = picked @ picked.mT
    roots, log_roots, log_spread = np.zeros_like(gram), 0 * variances, 0 * variances
    for s in np.unique(sizes):
        at, same = sizes == s, np.ones((s, s)) / s
        across, along = stand_in_variances(*scales, s)
        prior = across * (np.eye(s) - same) + along * same
        precision = gram[at, :s, :s] / variances[at, None, None] + np.linalg.inv(prior)
        roots[at, :s, :s] = root = np.linalg.inv(np.linalg.cholesky(precision)).mT
        log_roots[at] = np.log(np.diagonal(root, 0, 1, 2)).sum(axis=1)
        log_spread[at] = 0.5 * np.linalg.slogdet(prior)[1]
    unit = gammaln((dof + k) / 2) - gammaln(dof / 2)
    unit -= 0.5 * (k * np.log(dof * np.pi * variances) + log_det)
    log_chances, share = np.log(bundles.prior_chances(params) + 1e-300), scales[0] / sizes
    log_rough, sd = log_chances + unit + log_roots - log_spread, np.linalg.norm(roots, axis=-1).T
    regressions = Regressions(
        list((bundles.combinations.T % len(members)).astype("i4", order="C")),
        list(np.append(bundles.classes, m)[bundles.combinations.T].astype("i4", order="C")),
        [list(roots[:, : j + 1, j].T.copy()) for j in range(len(sd))],
        list(np.ascontiguousarray(share * gram.sum(axis=2).T)),
        1 / variances,
        share,
        sizes.astype("f4"),
    )
    rounded = (
        1 / np.where(sd > 0, sd, np.inf),
        log_rough - log_rough.max(),
        unit,
        log_chances + gammaln(sizes) + log_roots,
        np.arange(m) == bundles.shade,
        dof,
        *scales,
    )
    return CombinationTables(
        whitener,
        members,
        scores.astype("f4"),
        regressions,
        *(np.array(each, "f4", order="C") for each in rounded),
    )
