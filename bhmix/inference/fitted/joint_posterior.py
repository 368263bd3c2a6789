"""The joint posterior of the vertices, the noise, the population and the proportions, by NUTS.

The basis, the tails of the noise and the law of the totals stay as they were fitted.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from bhmix.inference.fitted import WeightedModel
from bhmix.inference.fitted.base import PosteriorOptions
from bhmix.inference.fitted.vertices import VertexModel
from bhmix.inference.posterior.convergence import rhat_and_ess
from bhmix.inference.samplers.numpyro_nuts import NutsDraws, Sites, run_nuts
from bhmix.models.effects import Block, Design, Effects
from bhmix.models.encoder import EncodedRows
from bhmix.models.likelihoods.by_value import CountedValues
from bhmix.models.likelihoods.on_scores import OnScores
from bhmix.models.priors import Dirichlet, IlrNormal
from bhmix.models.specification import (
    Specification,
    UnknownPopulation,
    Unknowns,
    UnknownVertices,
)
from bhmix.space.simplex import ilr

_MIXED = 0.03  # R-hat less 1 up to which chains stop, safely under the usual limit
_USUAL_DRAWS = 200  # with fewer, R-hat is larger by chance alone
_MOST_LATENT_MEANS = 200  # values of the sources; of more, only the error in their plane is drawn
_MARGINAL_DRAWS = 40  # for each observation and each draw of the parameters


class JointProblem(NamedTuple):
    model: VertexModel
    rows: EncodedRows
    fitted: Specification
    unknowns: Unknowns
    draws: np.ndarray  # (chain, draw, n, m) of the proportions, given the fitted parameters

    @property
    def program(self) -> Callable[[], None]:
        from bhmix.models.joint import unmixing_model

        return functools.partial(unmixing_model, self.fitted, self.unknowns)


def _unknown_vertices(model: VertexModel, fitted: Specification, n_known: int) -> UnknownVertices:
    m, errors, likelihood = len(model.names), model.parameter_draws, fitted.likelihood
    shifts = np.zeros((0, m, m))
    error_sd = model.sources.error_sd if isinstance(model, WeightedModel) else None
    if error_sd is not None and error_sd.size > _MOST_LATENT_MEANS:
        error_sd = None
    if n_known == m and errors.widens_intervals and error_sd is None:
        _, sizes, axes = np.linalg.svd(errors.steps.shift.reshape(-1, m * m), full_matrices=False)
        roots = axes * sizes[:, None] / len(errors.steps.shift) ** 0.5
        shifts = roots[sizes > 1e-3 * sizes[0]].reshape(-1, m, m)
    is_open = n_known < m and not likelihood.mixing.is_closed
    held, on_scores = likelihood.mixing.unseen(), isinstance(likelihood, OnScores)
    return UnknownVertices(
        n_known,
        shifts,
        model.baselines * on_scores,
        held[:0] if on_scores else held,
        are_positive=is_open and isinstance(likelihood, CountedValues),
        keep_their_sums=is_open and model.totals == "free",
        error_sd=error_sd,
    )


def joint_problem(
    model: VertexModel,
    rows: EncodedRows,
    design: Design | None,
    n_known: int,
    spread: float,
    options: PosteriorOptions,
    keeps_prior: bool = False,
) -> JointProblem:
    """With a `design` if the fit has covariates."""
    fitted, n = model.specification(rows), len(rows.values)
    plain = options._replace(sampler="hmc", draws=40, vertex_uncertainty=False)
    draws = np.maximum(model.draw(rows, None, plain).proportions.astype(float), 1e-6)
    draws /= draws.sum(axis=-1, keepdims=True)
    population: UnknownPopulation | None = UnknownPopulation(None)
    if keeps_prior or (isinstance(model, WeightedModel) and model.identification is not None):
        population = None  # a law that is sampled is as sure of what no band tells as a fitted one
    elif isinstance(fitted.prior, IlrNormal):
        is_centred = np.median(ilr(draws).var(axis=(0, 1))) < fitted.prior.variance / 3
        scatter = 0.0 if design else n * spread
        population = UnknownPopulation(
            design or [Block.of_numbers(np.ones(n))], scatter, is_centred
        )
    unknowns = Unknowns(
        _unknown_vertices(model, fitted, n_known), model.count_noise_factors(fitted), population
    )
    return JointProblem(model, rows, fitted, unknowns, draws)


def _starts(problem: JointProblem) -> list[Sites]:
    """At the fit, which also keeps the vertices' order. Each chain has proportions of its own."""
    from bhmix.models.hyperpriors import population_at

    model, rows, fitted, (vertices, count, population), draws = problem
    assert vertices is not None
    sites, free = model.latent_start(rows), fitted.vertices[vertices.n_known :]
    if len(free):
        sites["free_coordinates"] = (
            np.maximum(free, 1e-3 * free.mean()) if vertices.are_positive else free
        )
    if len(vertices.shifts):
        sites["source_error"] = np.zeros(len(vertices.shifts))
    if vertices.error_sd is not None:
        sites["source_error"] = np.zeros(vertices.error_sd.shape)
    if count:
        sites["noise_factor"] = np.ones(count)
    if isinstance(prior := fitted.prior, Dirichlet):
        sites |= {} if population is None else {"concentration": prior.concentration}
        return [sites | prior.sites_at(p) for p in draws[:, -1]]
    if population is None:
        return [sites | {"z": z} for z in ilr(draws[:, -1])]
    mean, cov = prior.moments()
    coefficients = mean[None] if model.effects is None else model.effects.coefficients.mean(axis=0)
    return [sites | population_at(population, coefficients, cov, z) for z in ilr(draws[:, -1])]


def worst_mixing(sites: Sites) -> tuple[float, float]:
    """The largest R-hat and the least ESS of the proportions and the vertices."""
    each = [sites[name].reshape(*sites[name].shape[:2], -1) for name in ("proportions", "vertices")]
    draws = np.moveaxis(np.concatenate(each, axis=-1), -1, 0)
    draws = draws[np.ptp(draws, axis=(1, 2)) > 1e-9 * np.abs(draws).max(axis=(1, 2))]
    ranks = ndtri((draws.reshape(len(draws), -1).argsort().argsort() + 0.5) / draws[0].size)
    rhat, ess = rhat_and_ess(np.stack([ranks, np.abs(ranks)]).reshape(2, *draws.shape))
    return float(np.nanmax(rhat, initial=1)), float(np.nanmin(ess[0], initial=np.inf))


def has_mixed(sites: Sites, excess: float = _MIXED) -> bool:
    """Whether no R-hat is over 1 + `excess`, or as much more as few draws give by chance."""
    return worst_mixing(sites)[0] < 1 + excess * max(_USUAL_DRAWS / len(sites["vertices"][0]), 1)


def sample(
    problem: JointProblem, options: PosteriorOptions, tick: Callable[[int], object]
) -> NutsDraws:
    """The vertices' draws also hold their error outside the basis, which is independent."""
    found = run_nuts(
        problem.program,
        _starts(problem),
        options.draws,
        options.seed,
        has_mixed,
        tick,
    )
    model, likelihood = problem.model, problem.fitted.likelihood
    if isinstance(likelihood, OnScores) and "free_coordinates" in found.sites:
        basis, errors = likelihood.components, model.parameter_draws
        curves = np.stack([errors.curves(j, slice(None)) for j in range(len(model.names))], axis=1)
        outside = curves - basis.expand(basis.project(curves))
        within = basis.expand(found.sites["coordinates"]) + model.baselines
        found.sites["vertices"] = likelihood.mixing.restore(
            within + np.resize(outside, within.shape)
        )
    return found


def pointwise_log_likelihood(
    problem: JointProblem, sites: Sites, seed: int, tick: Callable[[int], object]
) -> np.ndarray:
    """(chain, draw, n) with each observation's proportions integrated out, as LOO needs.

    All the draws share their random numbers, so that Monte Carlo error adds little to the variance.
    """
    found = np.empty(sites["proportions"].shape[:-1])
    for place in np.ndindex(found.shape[:2]):
        at, rows = {name: each[place] for name, each in sites.items()}, problem.rows
        model = problem.model.with_parameters(at["coordinates"], at.get("noise_factor", np.ones(1)))
        prior: Any = model.params.prior
        if "concentration" in at:
            prior = Dirichlet(at["concentration"])
        elif "ilr_cov" in at:
            prior = IlrNormal(at["coefficients"][0], at["ilr_cov"])
        if model.effects is not None and (population := problem.unknowns.population):
            effects = Effects(at["coefficients"][None], prior.cov[None], 0 * prior.cov, np.ones(()))
            rows = rows._replace(
                prior_mean_offset=effects.prior_mean_offset(population.design or [])
            )
            model = replace(model, effects=effects)
        model = replace(model, params=model.params._replace(prior=prior))
        found[place] = model.log_marginal(rows, _MARGINAL_DRAWS, seed)[0]
        tick(1)
    return found
