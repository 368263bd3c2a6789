"""From a job to the encoder, and to the problem that EM solves."""

import math
from dataclasses import replace

import numpy as np

from bhmix.api import training
from bhmix.api.job import Job
from bhmix.inference.em import calibration, crowds
from bhmix.inference.em.problem import Problem, Roughness
from bhmix.models.encoders import Values, basis
from bhmix.models.encoders.encoder import Encoder
from bhmix.models.noise import Full, Isotropic, Robust
from bhmix.models.priors import PRIORS
from bhmix.space.splines import roughness_matrix

# Past this ilr variance the prior is all on the faces, and the mixtures turn into clusters.
_WIDEST = 25.0
_PAPER_BASIS = 23
_CALIBRATION_BASIS = 64  # scores beyond the mixtures' own


def _count_components(job: Job, encoder: Encoder, m: int) -> int:
    options, components, d = job.options, encoder.components, encoder.n_leading
    if components.rank < d - len(job.known.names) or len(components.curves) < d:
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
        batch = math.ceil(job.n * (options.batch_fraction or 1))
        return min(max(min(_PAPER_BASIS, batch // 2, components.rank), m), len(components.curves))
    count = basis.count_components(components, d, job.n)
    return int(min(count, job.noise.most_scores(job.n, d + 1)))


def learn_encoder(job: Job, m: int) -> Encoder:
    """With all the components."""
    collected, n_splines = job.training, job.options.n_splines
    components, scale, _ = basis.learn(
        collected.sample, job.transform, job.span(m), job.noise, n_splines
    )
    encoder = Encoder(
        job.source.grid, collected.bands, job.transform, components, job.span(m), scale, np.inf
    )
    if collected.complete:
        return encoder
    return basis.refine(encoder, training.stream(job.source, collected), n_splines)


def pose(job: Job, encoder: Encoder, k: int) -> tuple[Encoder, Problem]:
    options, sample, d = job.options, job.training.sample, encoder.n_leading
    known = encoder.curves(job.known.values)[0]
    components = encoder.components.truncate(k).extend(known)
    scores = components.project(known).T
    if (
        len(known) > 1
        and np.linalg.matrix_rank(scores[:, 1:] - scores[:, :1], rtol=1e-6) < len(known) - 1
    ):
        raise ValueError("A known vertex repeats another, or is a mixture of others. Remove it.")
    encoder = encoder._replace(components=components)
    observations, _ = encoder.encode(sample.values)
    if components.rank > d:
        off_plane = observations.scores[:, d:k] / observations.scale[:, None]
        dof = job.noise.learn_dof(encoder.noise_scale, off_plane, sample.weights)
        encoder = encoder._replace(dof=dof)
    roughness = roughness_matrix(np.vstack([components.curves, components.mean]), components.grid)
    return encoder, Problem(
        observations=observations._replace(dof=encoder.dof),
        weights=sample.weights,
        noise=job.noise,
        prior=PRIORS[options.plain_prior],
        spread=options.spread or 0.0,
        smoothing=options.smoothing or 0.0,
        roughness=Roughness(roughness[:-1, :-1], roughness[:-1, -1]),
        noise_floor=basis.noise_floor(components, job.transform.is_closed),
        known=scores,
        widest=np.inf if options.method == "paper" else max(_WIDEST, 4 * (options.spread or 0)),
        has_brightness=not job.transform.is_closed,
        recipes=job.training.recipes,
    )


def _is_varied(job: Job, encoder: Encoder) -> bool:
    """Whether what lies off the mixtures' plane is the materials' own variability."""
    components, d = encoder.components, encoder.n_leading
    return job.noise is Robust and components.rank > d and components.count_white(d, job.n) <= 1


def balanced(job: Job, m: int) -> tuple[Job, Encoder]:
    """The encoder with all the components, after a large, variable material has lost weight."""
    encoder, sample = learn_encoder(job, m), job.training.sample
    if job.n < 20 * m or job.recipes is not None or not _is_varied(job, encoder):
        return job, encoder
    # Brightness is part of what tells a dark material from a bright one.
    scores = _leading_values(job, m)
    weights = crowds.balance(scores, sample.weights, m)
    if weights is None:
        return job, encoder
    # Moments of the whole scene would bring the crowd back.
    weighted = job.training._replace(sample=sample._replace(weights=weights), complete=True)
    job = replace(job, training=weighted)
    return job, learn_encoder(job, m)


def _leading_values(job: Job, m: int) -> np.ndarray:
    sample, grid = job.training.sample, job.transform.grid
    values = Values.learned(sample.values, grid, job.options.baseline)
    leading = basis.learn(sample.thinned(), values, m, Isotropic).components.truncate(4 * m)
    return leading.project(values.curves(sample.values, leading)[0])


def pose_blind(job: Job, encoder: Encoder, m: int) -> tuple[Encoder, Problem]:
    """The problem in which EM finds the vertices and the noise. It may hold a few recipes."""
    d, k = encoder.n_leading, _count_components(job, encoder, m)
    is_short = 2 * job.n <= len(job.transform.grid) and not job.transform.is_closed
    if not (is_short and job.options.n_basis is None and issubclass(job.noise, Isotropic)):
        return pose(job, encoder, k)
    # Without weights: in so short a table, their chance differences would pass for colour.
    plain = learn_encoder(job.with_options(noise="isotropic"), m)
    variance = basis.white_variance(plain.components, d, job.n)
    if variance is None:
        return pose(job, encoder, k)
    encoder, problem = pose(job, plain, d)
    cov = max(variance, problem.noise_floor) * np.eye(len(encoder.components.curves))
    return encoder, problem._replace(held_noise=job.noise(cov))


def pose_calibrated(
    job: Job, encoder: Encoder, m: int
) -> tuple[Encoder, Problem, calibration.Calibration] | None:
    """The problem in which only the prior is left, if the recipes can give all else."""
    options, d = job.options, encoder.n_leading
    if job.recipes is None or job.noise is not Robust or options.smoothing != 0:
        return None
    _count_components(job, encoder, m)  # for its checks
    most = options.n_basis or max(min(encoder.components.rank, d + _CALIBRATION_BASIS), d)
    encoder, problem = pose(job, encoder, min(most, len(encoder.components.curves)))
    if not calibration.is_possible(problem):
        return None
    most = len(encoder.components.curves)
    # Known vertices have scores of their own at the end, which must not be cut off.
    fewer = [] if options.n_basis or job.known.names else [d, d + 2, d + 4, d + 8, d + 16, d + 32]
    found = calibration.calibrate(problem, [k for k in fewer if k < most] + [most])
    encoder, problem = pose(job, encoder, len(found.vertices))
    return (
        encoder._replace(dof=np.inf),
        problem._replace(
            observations=problem.observations._replace(dof=np.inf),
            known=found.vertices,
            noise=Full,
            held_noise=Full(found.noise_cov),
            held_brightness_sd=found.brightness_sd if problem.has_brightness else None,
        ),
        found,
    )
