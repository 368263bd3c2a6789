"""Learning the prior of the proportions, where the likelihood is settled."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import digamma, gammaln, logsumexp, softmax

from bhmix.inference.em.problem import USUAL_BRIGHTNESS_SD
from bhmix.inference.posterior import draws
from bhmix.inference.posterior.draws import ChainSettings
from bhmix.inference.samplers import SAMPLERS
from bhmix.models.priors import Dirichlet, IlrNormal, Prior, Sparse, sparse
from bhmix.models.priors.base import PriorPenalty
from bhmix.models.priors.normal import UNIFORM_VARIANCE
from bhmix.models.reduced import Reduced, Shared, log_likelihood
from bhmix.space.simplex import ilr

_ROUNDS, _DRAWS = 4, 48
_PULL = 2.0  # the precision of a log concentration, about 0
_REACH = 1.0  # of a log concentration in one round, which reweighting can still judge
_CONCENTRATIONS = (0.1, 1000.0)
_NARROWER = np.array([1, 0.8, 0.55, 0.3])  # factors on an sd in one round, likewise
_FEWER = 0.7  # how much less likely one more source is, before any observation is seen
_SIZES_WORTH = 3.0  # observations


def _dirichlet(prior: Dirichlet, p: np.ndarray) -> Dirichlet:
    """The marginal likelihood by reweighting draws `p` (n, draw, m) (Geyer and Thompson, 1992)."""
    n, now, logs = len(p), np.log(prior.concentration), np.log(np.maximum(p, 1e-30), dtype=float)

    def cost(log_a: np.ndarray) -> tuple[float, np.ndarray]:
        a = np.exp(log_a)
        tilt = logs @ (a - prior.concentration)
        value = logsumexp(tilt, axis=1).mean() + gammaln(a.sum()) - gammaln(a).sum()
        slope = (
            np.einsum("ns,nsa->a", softmax(tilt, axis=1), logs) / n + digamma(a.sum()) - digamma(a)
        )
        # One observation says nothing of how others differ from it.
        return _PULL * log_a @ log_a / 2 - (n - 1) * value, _PULL * log_a - (n - 1) * a * slope

    limits = np.clip([now - _REACH, now + _REACH], *np.log(_CONCENTRATIONS))
    return Dirichlet(np.exp(minimize(cost, now, jac=True, bounds=limits.T).x))


def _normal(prior: IlrNormal, p: np.ndarray) -> IlrNormal:
    """EM on the reweighted draws, with m more observations that are spread evenly."""
    z, (n, _, m), found = ilr(np.maximum(p, 1e-30).astype(float)), p.shape, prior
    before, share = prior.log_density(z), (n - 1) / (n - 1 + m)
    for _ in range(5):
        weights = share / n * softmax(found.log_density(z) - before, axis=1)
        mean = np.einsum("ns,nsa->a", weights, z)
        square = np.einsum("ns,nsa,nsb->ab", weights, z - mean, z - mean)
        found = IlrNormal(mean, square + (1 - share) * UNIFORM_VARIANCE * np.eye(m - 1))
    return found


def _sparse(prior: Sparse, p: np.ndarray) -> Sparse:
    n, _, m = p.shape
    seen = sparse.statistics(p.transpose(1, 2, 0) > 0)
    sizes = _SIZES_WORTH * uninformed(Sparse, m).sizes + (n - 1) * seen.size.mean(axis=1)
    found = prior.updated("odds", seen, np.full(n, 1 / n), PriorPenalty(0.0, np.inf, n - 1))
    return found._replace(sizes=sizes / sizes.sum())


def uninformed(kind: type[Prior], m: int) -> Any:
    if kind is Sparse:
        return Sparse(softmax(np.arange(m) * np.log(_FEWER)), np.ones(m))
    if kind is IlrNormal:
        return IlrNormal(np.zeros(m - 1), UNIFORM_VARIANCE * np.eye(m - 1))
    return Dirichlet(np.ones(m))


def _narrowed(reduced: Reduced, p: np.ndarray) -> Reduced:
    """With the likeliest brightness sd up to its own, by reweighting the draws."""
    shared, sum_precision = reduced.shared, reduced.sum_precision
    assert shared.brightness_sd is not None and sum_precision is not None
    sds = shared.brightness_sd * _NARROWER
    trials = [
        reduced._replace(
            shared=shared._replace(brightness_sd=sd), sum_precision=sum_precision / factor**2
        )
        for sd, factor in zip(sds.tolist(), _NARROWER, strict=True)
    ]
    logs = np.array([log_likelihood(each, p.swapaxes(0, 1)) for each in trials])
    evidence = logsumexp(logs - logs[0], axis=1).sum(axis=1)
    return trials[np.argmax(evidence - (USUAL_BRIGHTNESS_SD / sds) ** 2 / 2)]


def learn(reduced: Reduced, seed: int, tick: Callable[[], object], narrows: bool = False) -> Shared:
    """From the prior that `reduced` has.

    Under uniform proportions, absent sources pass for a brightness that varies. If it `narrows`,
    that sd is learned anew too.
    """
    n, kind = reduced.shape[1], type(reduced.shared.prior)
    update: Any = {Dirichlet: _dirichlet, IlrNormal: _normal, Sparse: _sparse}[kind]
    for count in range(_ROUNDS if n > 1 else 0):
        tick()
        settings = ChainSettings(SAMPLERS["hmc"], 1, _DRAWS, seed + count, n)
        p = draws.draw(reduced, np.arange(n, dtype=np.uint32), settings)[0][0].swapaxes(0, 1)
        if narrows:
            reduced = _narrowed(reduced, p)
        prior = update(reduced.shared.prior, p)
        reduced = reduced._replace(shared=reduced.shared._replace(prior=prior))
    return reduced.shared
