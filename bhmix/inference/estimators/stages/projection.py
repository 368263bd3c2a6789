"""From the data to the encoder, and to the problem on scores that EM solves."""

import math
from dataclasses import replace

import numpy as np

from bhmix.compute.threads import by_rows
from bhmix.inference.em import totals
from bhmix.inference.em.monte_carlo import reweighting
from bhmix.inference.em.monte_carlo.problem import UNBOUND_BRIGHTNESS_SD, Roughness, ScoreProblem
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.models import basis
from bhmix.models.encoder import Encoder
from bhmix.models.likelihoods import Isotropic, Robust
from bhmix.models.mixing import Linear
from bhmix.models.priors import PRIORS
from bhmix.space.splines import roughness_matrix

# Past this ilr variance the prior is all on the faces, and the mixtures turn into clusters.
_WIDEST = 25.0
_PAPER_BASIS = 23  # the paper's


def check_size(problem: UnmixingProblem, m: int) -> None:
    n, n_bands = problem.n, len(problem.mixing.grid)
    if n <= m and problem.all_are_known and problem.options_for_scores:
        raise ValueError(
            f"Too few observations: with {problem.options_for_scores[0]}, {m} known vertices need "
            f"at least {m + 1}, and {n} are usable. Leave that option out, or give more."
        )
    if n <= m:
        raise ValueError(
            f"Too few observations: {m} vertices need at least {m + 1}, and {n} are usable. "
            "Give more, ask for fewer vertices, or check that the bands are on the last axis."
        )
    if n_bands < m:
        raise ValueError(f"{m} vertices need at least {m} bands, not {n_bands}. Lower n_vertices.")


def count_components(problem: UnmixingProblem, encoder: Encoder, m: int) -> int:
    """How many scores to keep: as asked, or the mixtures' and the white ones after them."""
    options, components, d = problem.options, encoder.components, encoder.n_leading
    if components.rank < d - len(problem.known.names) or len(components.curves) < d:
        raise ValueError(
            f"The data vary in only {components.rank} directions, which is enough for at most "
            f"{components.rank + m - d} vertices, not {m}. Lower n_vertices."
        )
    if options.n_basis is not None:
        if not d <= options.n_basis <= len(components.curves):
            raise ValueError(
                f"n_basis must be from {d} to {len(components.curves)} for these data and "
                f"{m} vertices, not {options.n_basis}."
            )
        return options.n_basis
    if options.method == "paper":
        batch = math.ceil(problem.n * (options.batch_fraction or 1))
        return min(max(min(_PAPER_BASIS, batch // 2, components.rank), m), len(components.curves))
    count = basis.count_components(components, d, problem.n)
    return int(min(count, problem.noise.most_scores(problem.n, d + 1)))


def build_encoder(problem: UnmixingProblem, m: int) -> Encoder:
    """The weighted principal components, all of them, and each observation's noise scale."""
    collected, n_splines = problem.training, problem.options.n_splines
    components, scale, _ = basis.weighted_pca(
        collected.sample, problem.mixing, problem.mixing.span(m), problem.noise, n_splines
    )
    encoder = Encoder(
        collected.bands, problem.mixing, components, problem.mixing.span(m), scale, np.inf
    )
    if collected.stream is None:
        return encoder
    return basis.refit_on_all_rows(encoder, collected.stream(), n_splines)


def max_variance(problem: UnmixingProblem) -> float:
    options = problem.options
    return np.inf if options.method == "paper" else max(_WIDEST, 4 * (options.spread or 0))


def _held_brightness_sd(problem: UnmixingProblem) -> float | None:
    """Unknown vertices need the totals as they are, even free ones, until they have been placed."""
    if problem.totals == "fixed":
        return totals.FIXED_SD
    is_free = problem.totals == "free" and problem.all_are_known and not problem.mixing.is_closed
    return UNBOUND_BRIGHTNESS_SD if is_free else None


def project(problem: UnmixingProblem, encoder: Encoder, k: int) -> tuple[Encoder, ScoreProblem]:
    """The encoder with k scores and the known vertices' own, and the problem on those scores."""
    options, sample, d = problem.options, problem.training.sample, encoder.n_leading
    known = encoder.curves(problem.known.values)
    components = encoder.components.truncate(k).extend(known)
    scores = components.project(known).T
    if (
        len(known) > 1
        and np.linalg.matrix_rank(scores[:, 1:] - scores[:, :1], rtol=1e-6) < len(known) - 1
    ):
        raise ValueError("A known vertex repeats another, or is a mixture of others. Remove it.")
    encoder = encoder._replace(components=components)
    observations = encoder.observe(sample.values)[0].without_excess()
    if components.rank > d:
        off_plane = observations.scores[:, d:k] / observations.scale[:, None]
        dof = problem.noise.estimate_dof(encoder.noise_scale, off_plane, sample.weights)
        encoder = encoder._replace(dof=dof)
    roughness = roughness_matrix(np.vstack([components.curves, components.mean]), components.grid)
    return encoder, ScoreProblem(
        observations=observations._replace(dof=encoder.dof),
        weights=sample.weights,
        noise=problem.noise,
        prior=PRIORS[options.plain_prior],
        spread=options.spread or 0.0,
        smoothing=options.smoothing or 0.0,
        roughness=Roughness(roughness[:-1, :-1], roughness[:-1, -1]),
        noise_floor=basis.noise_floor(components, problem.mixing.is_closed),
        known=scores,
        max_variance=max_variance(problem),
        has_brightness=not problem.mixing.is_closed,
        recipes=problem.training.recipes,
        held_brightness_sd=_held_brightness_sd(problem),
    )


def _is_varied(problem: UnmixingProblem, encoder: Encoder) -> bool:
    """Whether what lies off the mixtures' plane is the materials' own variability."""
    components, d = encoder.components, encoder.n_leading
    return (
        problem.noise is Robust
        and components.rank > d
        and components.count_white(d, problem.n) <= 1
    )


def balanced(problem: UnmixingProblem, m: int) -> tuple[UnmixingProblem, Encoder]:
    """The problem with any dominant, variable material weighted down, and its encoder."""
    encoder, sample = build_encoder(problem, m), problem.training.sample
    if (
        not reweighting.strength_for(problem.n, m)
        or problem.training.recipes is not None
        or not _is_varied(problem, encoder)
    ):
        return problem, encoder
    scores = _leading_values(problem, m)
    weights = reweighting.balance(scores, sample.weights, m)
    if weights is None:
        return problem, encoder
    # Moments of the whole scene would undo the weights.
    weighted = problem.training._replace(sample=sample._replace(weights=weights), stream=None)
    problem = replace(problem, training=weighted)
    return problem, build_encoder(problem, m)


def _leading_values(problem: UnmixingProblem, m: int) -> np.ndarray:
    """Scores in which materials add up. A shape's size is arbitrary, so it is taken out first."""
    sample, comparable = problem.training.sample, problem.mixing.comparable
    some = sample.thinned()
    some = some._replace(values=comparable(some.values))
    values = Linear.learned(some.values, problem.mixing.grid, problem.options.for_mixing)
    leading = basis.weighted_pca(some, values, m, Isotropic).components.truncate(4 * m)

    def work(rows: np.ndarray) -> tuple[np.ndarray]:
        return (leading.project(values.curves(comparable(rows), leading)),)

    return by_rows(work, sample.values)[0]


def project_blind(
    problem: UnmixingProblem, encoder: Encoder, m: int
) -> tuple[Encoder, ScoreProblem]:
    """`project` for unknown vertices. A short, wide table gets its white noise's variance."""
    d, k = encoder.n_leading, count_components(problem, encoder, m)
    is_short = 2 * problem.n <= len(problem.mixing.grid) and not problem.mixing.is_closed
    if not (is_short and problem.options.n_basis is None and issubclass(problem.noise, Isotropic)):
        return project(problem, encoder, k)
    # Without weights: in so short a table, their chance differences would pass for colour.
    plain = build_encoder(problem.with_options(noise="isotropic"), m)
    variance = basis.white_variance(plain.components, d, problem.n)
    if variance is None:
        return project(problem, encoder, k)
    encoder, on_scores = project(problem, plain, d)
    cov = max(variance, on_scores.noise_floor) * np.eye(len(encoder.components.curves))
    return encoder, on_scores._replace(held_noise=problem.noise(cov))
