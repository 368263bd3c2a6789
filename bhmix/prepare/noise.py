"""What the data and the options say of the noise, and the pairs of them that cannot be."""

from dataclasses import replace

import numpy as np

from bhmix.compute.devices import MOST_VERTICES
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.models.likelihoods.counts import are_whole, check_counts
from bhmix.models.likelihoods.variance_law import Stated

_FEW_COUNTS = 20  # in a typical band; more are close to normal


def _clash(problem: UnmixingProblem) -> str | None:
    """An option that belongs to a fit on principal components alone."""
    clashes = problem.options_for_scores
    if problem.options.noise == "counts" and problem.options.baseline is not None:
        clashes.append("baseline")
    if problem.options.noise == "counts" and problem.mixing.takes_angles:
        raise ValueError(
            "Reflectance is no count. Leave out noise='counts', or use mixing='linear'."
        )
    return clashes[0] if clashes else None


def with_noise_settled(problem: UnmixingProblem) -> tuple[UnmixingProblem, list[str]]:
    """Counts and limits that came with the data are used where the options allow. And notes."""
    training, options, notes = problem.training, problem.options, []
    stated, values, clash = training.stated, training.sample.values, _clash(problem)
    if options.noise == "counts" and stated.counts is None:
        check_counts(values * training.exposure)
    asked = {
        "noise='counts'": options.noise == "counts",
        "uncertainty": stated.sd is not None,
        "vertex_sd": problem.known.sd is not None and problem.library is None,
        "the sources' concentrations": problem.known.concentration is not None,
        "a library of replicates": problem.library is not None and problem.all_are_known,
        f"over {MOST_VERTICES} vertices": (options.n_vertices or 0) > MOST_VERTICES,
    }
    names = [name for name, is_asked in asked.items() if is_asked]
    if names and clash:
        raise ValueError(
            f"{clash} cannot be used with {names[0]}. It belongs to a fit on principal components, "
            "and here each value is weighted on its own. Leave one of them out."
        )
    if asked["noise='counts'"] and asked["uncertainty"]:
        raise ValueError("Counts tell their own noise. Leave out uncertainty, or noise='counts'.")
    for name in set(names) - {"noise='counts'", "uncertainty"}:
        if len(problem.known.names) != options.n_vertices:
            raise ValueError(
                f"A fit with {name} needs all the vertices to be known. Leave n_vertices out."
            )
    if stated.counts is not None and options.noise != "counts":
        if (
            clash
            or stated.sd is not None
            or "noise" in options.given
            or options.baseline is not None
        ):
            stated = stated._replace(counts=None)
        else:
            options = replace(options, noise="counts")
            notes.append("The densities come with their counts, which give the noise.")
    elif clash and stated.limit is not None:
        stated = Stated()
        notes.append(f"With {clash}, a value below a limit counts as a measurement of half of it.")
    elif "noise" not in options.given and stated.sd is None and _look_like_counts(problem):
        notes.append("The values are small whole numbers. If they are counts, set noise='counts'.")
    return replace(problem, options=options, training=training._replace(stated=stated)), notes


def _look_like_counts(problem: UnmixingProblem) -> bool:
    values = problem.training.sample.values[:1000] * problem.training.exposure
    return bool(np.nanmin(values) >= 0 and np.nanmedian(values) < _FEW_COUNTS and are_whole(values))
