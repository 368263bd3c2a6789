"""The options of a fit, checked once."""

import numbers
from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from bhmix.compute.devices import MOST_VERTICES
from bhmix.inference.em.totals import TOTALS
from bhmix.inference.estimators import library
from bhmix.inference.estimators.problem import MOST_KNOWN, FitOptions
from bhmix.inference.fitted.base import PosteriorOptions
from bhmix.inference.samplers import SAMPLERS
from bhmix.inference.selection.clusters import MOST_CLUSTERS
from bhmix.models.likelihoods import NOISES
from bhmix.models.mixing import MIXING_LAWS, MixingOptions
from bhmix.models.priors import PRIORS

MOST_BASELINE = 10  # a stated limit; higher degrees would swallow peaks
MOST_DRAWS = 100_000  # a stated limit, for memory
NOISE_CHOICES = (*NOISES, "counts")
METHODS = ("default", "paper")


def check_integer(name: str, value: Any, least: int, most: float = float("inf")) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most}, not {value!r}.")
    return int(value)


def check_number(name: str, value: Any, least: float, most: float, meaning: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        value = repr(value)
    elif least <= float(value) <= most:
        return float(value)
    raise ValueError(f"{name} must be {meaning}, not {value}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def check_level(level: Any) -> float:
    return check_number("level", level, 1e-6, 1 - 1e-6, "between 0 and 1, such as 0.9")


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def check_sampler(sampler: str, prior: str) -> None:
    if sampler != "hmc" and prior == "sparse":
        raise ValueError(
            f"sampler={sampler!r} cannot reach the exact zeros of prior='sparse', which has a "
            "Gibbs sampler of its own. Leave sampler out."
        )


def _check_prior(prior: Any, n_clusters: Any, mixing: str, sampler: Any, paper: bool) -> str:
    if prior is None:
        prior = MIXING_LAWS[mixing].default_prior
    if check_choice("prior", prior, [*PRIORS, "auto"]) != "normal" and paper:
        raise ValueError("method='paper' has the paper's ilr-normal prior. Leave one of them out.")
    if n_clusters is not None and prior != "mixture":
        raise ValueError("n_clusters counts the clusters of prior='mixture'. Set that, too.")
    check_sampler(sampler, "sparse" if prior == "auto" else prior)
    return prior


def split_mixing(mixing: Any) -> tuple[str, tuple[float, float] | None]:
    """The law's name, and any angles that come with it."""
    if not isinstance(mixing, tuple | list) or not mixing:
        return check_choice("mixing", mixing, MIXING_LAWS), None
    name = check_choice("mixing", mixing[0], MIXING_LAWS)
    if len(mixing) != 3 or not MIXING_LAWS[name].takes_angles:
        raise ValueError(
            f"mixing must be a name, or ('intimate', incidence, emergence), not {mixing!r}."
        )
    incidence, emergence = (
        check_number("An angle", x, 0, 89.9, "from 0 to under 90 degrees") for x in mixing[1:]
    )
    return name, (incidence, emergence)


def _check_mixing(mixing: Any, baseline: Any, alpha: Any, paper: bool) -> None:
    law = MIXING_LAWS[mixing]
    law.check_options(
        MixingOptions(float(alpha) if isinstance(alpha, numbers.Real) else None, baseline)
    )
    if paper and not law.is_closed:
        raise ValueError(
            f"method='paper' is for shapes alone. Leave out mixing={mixing!r}, or method."
        )


def options_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a call's arguments that `check_options` takes by keyword."""
    names = {field.name for field in fields(FitOptions)} - {"n_vertices"}
    return {name: value for name, value in arguments.items() if name in names}


def _check_totals(totals: Any, mixing: str) -> str:
    if check_choice("totals", totals, TOTALS) == "fixed" and MIXING_LAWS[mixing].is_closed:
        raise ValueError(
            "totals='fixed' needs mixing='linear': a shape is normalised, so its total is free. "
            "Set that, or leave totals out."
        )
    return totals


def _differing_from_defaults(arguments: Mapping[str, Any]) -> frozenset[str]:
    defaults = options_among(check_options.__kwdefaults__ or {})
    given = {
        name for name in defaults if np.ndim(arguments[name]) or arguments[name] != defaults[name]
    }
    return frozenset(given)


def check_options(
    n_vertices: Any,
    *,
    seed: Any = 0,
    alpha: Any = 0.0,
    noise: Any = None,
    spread: Any = "auto",
    smoothing: Any = 0.0,
    n_basis: Any = None,
    n_splines: Any = None,
    method: Any = "default",
    sampler: Any = "hmc",
    batch_fraction: Any = None,
    batch_per: Any = "update",
    restarts: Any = 3,
    max_iterations: Any = None,
    mixing: Any = "shape",
    baseline: Any = None,
    prior: Any = None,
    n_clusters: Any = None,
    spatial: Any = False,
    shift: Any = False,
    totals: Any = "auto",
    most: int = MOST_VERTICES,
) -> FitOptions:
    given = _differing_from_defaults(locals())
    paper = check_choice("method", method, METHODS) == "paper"
    mixing, angles = split_mixing(mixing)
    _check_mixing(mixing, baseline, alpha, paper)
    if not isinstance(shift, bool | np.bool_):
        raise ValueError(f"shift must be True or False, not {shift!r}. Its size is learned.")
    if not isinstance(spatial, bool | np.bool_):
        raise ValueError(
            f"spatial must be True or False, not {spatial!r}. Its strength is learned."
        )
    n_clusters = None if is_auto(n_clusters) else n_clusters
    if paper:
        spread = 1.0 if is_auto(spread) else spread
        batch_fraction = 0.2 if batch_fraction is None else batch_fraction
    if noise is None:
        noise = "full" if paper else "robust"
    if max_iterations is None:
        max_iterations = 50 if paper else 300
    m = None if is_auto(n_vertices) else check_integer("n_vertices", n_vertices, 2)
    if m is not None and m > most:
        raise ValueError(
            f"n_vertices must be at most {MOST_VERTICES}, or {MOST_KNOWN} if all are known, not "
            f"{m}. Unmix parts of the data apart, or merge vertices that are alike."
        )

    def number_or_auto(name: str, value: Any, most: float, meaning: str) -> float | None:
        return (
            None if is_auto(value) else check_number(name, value, 0, most, f"'auto' or {meaning}")
        )

    if batch_fraction is not None:
        batch_fraction = check_number("batch_fraction", batch_fraction, 1e-12, 1, "in (0, 1]")
    return FitOptions(
        n_vertices=m,
        seed=check_integer("seed", seed, 0),
        alpha=number_or_auto("alpha", alpha, 1, "a number from 0 to 1"),
        noise=check_choice("noise", noise, NOISE_CHOICES),
        spread=number_or_auto("spread", spread, 1e3, "a number from 0 to 1000"),
        smoothing=number_or_auto("smoothing", smoothing, 1e300, "a number of at least 0"),
        n_basis=None if n_basis is None else check_integer("n_basis", n_basis, 1),
        n_splines=None if n_splines is None else check_integer("n_splines", n_splines, 3),
        method=method,
        sampler=check_choice("sampler", sampler, SAMPLERS),
        batch_fraction=batch_fraction,
        batch_per=check_choice("batch_per", batch_per, ("update", "iteration")),
        restarts=check_integer("restarts", restarts, 1),
        max_iterations=check_integer("max_iterations", max_iterations, 1),
        mixing=mixing,
        baseline=None
        if baseline is None
        else check_integer("baseline", baseline, 0, MOST_BASELINE),
        prior=_check_prior(prior, n_clusters, mixing, sampler, paper),
        n_clusters=None
        if n_clusters is None
        else check_integer("n_clusters", n_clusters, 1, MOST_CLUSTERS),
        spatial=bool(spatial),
        shift=bool(shift),
        angles=angles,
        totals=_check_totals(totals, mixing),
        given=given,
    )


def check_for_library(options: FitOptions, **others: Any) -> None:
    """Options that steer a blind fit have nothing to act on."""
    defaults = check_options("auto", mixing=options.mixing).as_settings()
    given = [name for name, value in options.as_settings().items() if value != defaults[name]]
    given += [name for name, value in others.items() if value is not None]
    if refused := [
        n for n in given if n not in library.OPTIONS and (n, options.prior) != ("prior", "sparse")
    ]:
        raise ValueError(
            f"{refused[0]} cannot be used with a library, which has a model of its own: linear "
            "mixtures of a few classes, each observation alone, with the library's variability as "
            f"noise. Leave {refused[0]} out, or give the classes' means as known_vertices."
        )


def check_posterior_options(
    level: Any = 0.9,
    draws: Any = 200,
    chains: Any = 2,
    sampler: Any = "hmc",
    seed: Any = 0,
    vertex_uncertainty: Any = None,
    device: Any = None,
    summarised: bool = True,
) -> PosteriorOptions:
    request = PosteriorOptions(
        level=check_level(level),
        draws=check_integer("draws", draws, 8 if summarised else 1),
        chains=check_integer("chains", chains, 1),
        sampler=check_choice("sampler", sampler, SAMPLERS),
        seed=check_integer("seed", seed, 0),
        vertex_uncertainty=None if vertex_uncertainty is None else bool(vertex_uncertainty),
        device=device and check_choice("device", device, ("cpu", "gpu")),
    )
    if request.draws * request.chains > MOST_DRAWS:
        raise ValueError(
            f"The limit is {MOST_DRAWS:,} draws for each observation, over all chains. For more, "
            "repeat the call with other seeds."
        )
    return request
