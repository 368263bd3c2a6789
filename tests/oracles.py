"""Slow, direct computations to test the fast ones against."""

import contextlib

import jax
import numpy as np
from jax import export
from scipy import special, stats

from bhmix import Params, simulate
from bhmix.inference.em.monte_carlo.estep import Expectations
from bhmix.inference.em.monte_carlo.problem import Roughness, ScoreProblem
from bhmix.models.params import Parameters
from bhmix.models.priors import Dirichlet
from bhmix.models.priors.base import Ratios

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
    return ScoreProblem(
        observations=observations,
        weights=np.ones(len(observations.scale)),
        noise=type(params.noise),
        prior=type(params.prior),
        spread=0.0,
        smoothing=0.0,
        roughness=Roughness(np.zeros((k, k)), np.zeros(k)),
        noise_floor=1e-9,
        known=np.zeros((k, 0)),
        max_variance=np.inf,
        has_brightness=params.has_brightness,
    )._replace(**changes)


def expectations_of(prior, p):
    """What the E-step would give for the draws `p` (draw, n, m), at a noise precision of 1."""
    mean, logs = p.mean(axis=0), np.log(p).swapaxes(1, 2)
    local = jax.tree.map(lambda table: table[..., :1], prior.localised())
    ratios = [Ratios(draw[1:] - draw[0], np.exp(draw[1:]), draw[0]) for draw in logs]
    with jax.enable_x64(True):
        terms = [local.statistics(draw, logs[0], at) for draw, at in zip(logs, ratios, strict=True)]
    return Expectations(
        tau=np.ones(len(mean)),
        p=mean.T,
        p_scatter=np.einsum("sna,snb->abn", p - mean, p - mean) / len(p),
        prior=jax.tree.map(lambda *each: np.mean(each, axis=0), *terms),
        misfit=None,
        shift_score=None,
    )


def linear_params(noise_sd, brightness_sd=0.15, concentration=0.6):
    params = example_params(noise_sd)
    prior = Dirichlet(np.full(3, concentration))
    return params._replace(vertices=params.vertices + 1, prior=prior, brightness_sd=brightness_sd)


def linear_density(params, score, p, scale, dof):
    """log p(c | p) for proportions (n, 3), from each one's whole covariance."""
    mean, k = p @ params.vertices.T, len(score)
    cov = scale**2 * params.noise.cov + params.brightness_sd**2 * mean[:, :, None] * mean[:, None]
    square = np.vecdot(score - mean, np.linalg.solve(cov, (score - mean)[..., None])[..., 0])
    log_det = np.linalg.slogdet(cov)[1]
    if np.isinf(dof):
        return -0.5 * (square + log_det + k * np.log(2 * np.pi))
    constant = special.gammaln((dof + k) / 2) - special.gammaln(dof / 2)
    return constant - 0.5 * (k * np.log(dof * np.pi) + log_det + (dof + k) * np.log1p(square / dof))


def linear_quadrature(params, score, scale=1.0, dof=np.inf, size=250):
    """As `quadrature`, on the quantiles of the Dirichlet law's two stick-breaking steps."""
    a, marks = params.prior.concentration[0], (np.arange(size) + 0.5) / size
    first, second = np.meshgrid(stats.beta.ppf(marks, a, 2 * a), stats.beta.ppf(marks, a, a))
    p = np.stack([first, (1 - first) * second, (1 - first) * (1 - second)], axis=-1).reshape(-1, 3)
    logs = linear_density(params, score, p, scale, dof)
    return p, special.softmax(logs), special.logsumexp(logs) - np.log(len(p))


def measured(n=120, noise=0.02, brightness_sd=0.0, concentration=0.4, seed=0):
    """Linear mixtures of vertices that differ in size: the data, vertices and proportions."""
    rng = np.random.default_rng(seed)
    vertices = simulate.beta_vertices(3, seed=seed).values * [[1], [2.5], [0.6]]
    p = rng.dirichlet(np.full(3, concentration), n)
    data = rng.normal(1, brightness_sd, (n, 1)) * (p @ vertices)
    return data + rng.normal(0, noise, data.shape), vertices, p


def assert_within_error(estimates, exact, slack=0.0):
    error = estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
    assert (np.abs(estimates.mean(axis=0) - exact) < 4.5 * error + slack).all()


def lowered(function, *arguments):
    """The program for CUDA, which must neither call the host nor use a CPU's LAPACK."""
    function = function if hasattr(function, "lower") else jax.jit(function)
    text = export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in text and "lapack" not in text
    return text


@contextlib.contextmanager
def compilations():
    """A list of all that JAX traces, lowers or compiles meanwhile."""
    events = []

    def listen(event, duration, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def beyond_scores(fit, data):
    """What the log density of the `data` has over that of their scores."""
    rows = fit._model.encoder.encode(np.atleast_2d(np.asarray(data, float)), {})
    return fit._model._log_prob_beyond_scores(rows).sum()
