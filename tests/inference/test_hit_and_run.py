"""Hit-and-run draws against importance sampling from the prior."""

import numpy as np
import pytest
from numpy.testing import assert_array_less

from bhmix.inference.samplers import hit_and_run


@pytest.mark.parametrize("concentration", [[1, 1, 1, 1], [3, 0.4, 0.01, 1], [0.01, 0.01, 2, 1]])
def test_the_draws_have_the_posteriors_means_and_absences(concentration):
    rng, a, dof, chains = np.random.default_rng(0), np.array(concentration, float), 6.0, 2000
    design = rng.normal(0, 6, (2, 4))
    y, prior = design @ [0.3, 0.2, 0.1, 0.4], rng.dirichlet(a, 400_000)
    weights = (1 + ((y - prior @ design.T) ** 2).sum(axis=1) / dof) ** (-(dof + 2) / 2)
    target = hit_and_run.SimplexTarget(design[None], y[None, None], np.array([[dof]]), a)
    (found,) = hit_and_run.advance(target, rng.dirichlet(np.ones(4), (1, chains)), 300, rng)
    for statistic in (lambda p: p, lambda p: 1.0 * (p < 1e-3)):
        wanted = np.average(statistic(prior), 0, weights)
        sd = np.sqrt(np.average((statistic(prior) - wanted) ** 2, 0, weights))
        assert_array_less(
            np.abs(statistic(found).mean(axis=0) - wanted), 4.5 * sd / chains**0.5 + 1e-4
        )
