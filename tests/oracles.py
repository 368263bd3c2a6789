"""Slow, direct computations to test the fast ones against."""

import jax
import numpy as np
from scipy import special, stats

from bhmix import Params
from bhmix.inference.em.estep import Expectations
from bhmix.inference.em.problem import Problem, Roughness
from bhmix.models.params import Parameters

HELMERT = np.array([[-1, 1, 0] / np.sqrt(2), [-1, -1, 2] / np.sqrt(6)])


def example_params(noise_sd, k=4):
    rng = np.random.default_rng(0)
    root = np.eye(k) + 0.3 * rng.normal(size=(k, k))
    cov = np.array([[3.0, 0.8], [0.8, 2.0]])
    noise_cov, mean = noise_sd**2 * root @ root.T, np.array([0.3, -0.4])
    return Parameters.from_public(Params(rng.normal(size=(k, 3)), noise_cov, mean, cov))


def quadrature(params, score, scale=1.0, dof=np.inf, size=700):
    """Proportions on a dense grid in z, their posterior weights, and log p(c)."""
    params = params.public() if isinstance(params, Parameters) else params
    axis = np.linspace(-11, 11, size)
    z = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    p = special.softmax(z @ HELMERT, axis=1)
    cov = scale**2 * params.noise_cov
    noise = (
        stats.multivariate_normal(cov=cov)
        if np.isinf(dof)
        else stats.multivariate_t(shape=cov, df=dof)
    )
    logs = noise.logpdf(score - p @ params.vertices.T)
    logs += stats.multivariate_normal(params.ilr_mean, params.ilr_cov).logpdf(z)
    return p, special.softmax(logs), special.logsumexp(logs) + 2 * np.log(axis[1] - axis[0])


def example_problem(params, observations, **changes):
    k = len(params.vertices)
    return Problem(
        observations=observations,
        weights=np.ones(len(observations.scale)),
        noise=type(params.noise),
        prior=type(params.prior),
        spread=0.0,
        smoothing=0.0,
        roughness=Roughness(np.zeros((k, k)), np.zeros(k)),
        noise_floor=1e-9,
        known=np.zeros((k, 0)),
        widest=np.inf,
    )._replace(**changes)


def expectations_of(prior, p):
    """What the E-step would give for the draws `p` (draw, n, m), at a noise precision of 1."""
    mean, logs = p.mean(axis=0), np.log(p).swapaxes(1, 2)
    terms = [prior.localised().statistics(draw, logs[0]) for draw in logs]
    return Expectations(
        tau=np.ones(len(mean)),
        p=mean.T,
        p_scatter=np.einsum("sna,snb->abn", p - mean, p - mean) / len(p),
        prior=jax.tree.map(lambda *each: np.mean(each, axis=0), *terms),
        misfit=None,
        shift_score=None,
    )
