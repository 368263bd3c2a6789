"""A paragraph of methods for a paper, and its references."""

import numpy as np

from bhmix.inference.fitted import LibraryModel, WeightedModel
from bhmix.models.priors import Dirichlet
from bhmix.plots.answer import Answers
from bhmix.results.fit import Fit

_REFERENCES = {
    "Patanè": "Patanè, G., Greven, S. and Menafoglio, A. Random mixtures in Bayes Hilbert spaces.",
    "Green, 1984": "Green, P. J. (1984). Iteratively reweighted least squares for maximum "
    "likelihood estimation, and some robust and resistant alternatives. JRSS B 46, 149–192.",
    "Hapke, 1981": "Hapke, B. (1981). Bidirectional reflectance spectroscopy: 1. Theory. Journal "
    "of Geophysical Research 86, 3039–3054.",
    "Phillips and Koch, 2002": "Phillips, D. L. and Koch, P. L. (2002). Incorporating "
    "concentration dependence in stable isotope mixing models. Oecologia 130, 114–125.",
    "Roberts and others, 1998": "Roberts, D. A., Gardner, M., Church, R., Ustin, S., Scheer, G. "
    "and Green, R. O. (1998). Mapping chaparral in the Santa Monica Mountains using multiple "
    "endmember spectral mixture models. Remote Sensing of Environment 65, 267–279.",
    "Wei and Tanner, 1990": "Wei, G. C. G. and Tanner, M. A. (1990). A Monte Carlo implementation "
    "of the EM algorithm and the poor man's data augmentation algorithms. JASA 85, 699–704.",
}
_TOTALS = {
    "fixed": "Each observation's amounts summed to 1.",
    "free": "Each observation had a free total, of which the proportions are shares.",
    "learned": "Each observation's total was normal, with an estimated spread.",
}
_PRIORS = {
    "normal": "a normal prior on their ilr coordinates",
    "dirichlet": "a Dirichlet prior",
    "sparse": "a sparse prior, under which a vertex may be absent",
    "mixture": "a mixture of normal priors on their ilr coordinates",
}
_NOISES = {
    "Diagonal": "a variance for each score",
    "Full": "a full covariance",
}


def _mixing(fit: Fit) -> list[str]:
    settings, model = fit.settings, fit._model
    if model.encoder.mixing.is_closed:
        space = (
            f"after a Box-Cox transform with the power {fit.alpha:g}"
            if fit.alpha
            else "in Bayes Hilbert space (on the clr scale)"
        )
        return [f"Each was normalised to a density, and modelled as a mixture {space}."]
    said = ["Each was modelled as a linear mixture."]
    if settings["mixing"] == "intimate":
        said = ["Each was modelled as a linear mixture of single-scattering albedos (Hapke, 1981)."]
    if (degree := getattr(model.encoder.mixing, "baseline", None)) is not None:
        said.append(f"Each had a polynomial baseline of degree {degree}.")
    if isinstance(model, WeightedModel) and model.sources.concentration is not None:
        said.append("The sources were weighted by their concentrations (Phillips and Koch, 2002).")
    return said if isinstance(model, LibraryModel) else [*said, _TOTALS[settings["totals"]]]


def _vertices(fit: Fit) -> str:
    settings, m = fit.settings, len(fit._model.names)
    if isinstance(fit._model, LibraryModel):
        return (
            f"A library of {settings['library_size']:,} spectra in {m} classes gave the "
            "endmembers. An observation held one member of each of up to five classes, with a "
            "log-normal brightness, as in MESMA (Roberts and others, 1998), and its posterior "
            "was averaged over those choices by importance sampling."
        )
    if "left_out" in fit.selection:
        count = fit.selection["left_out"].attrs["n_recipes"]
        return (
            f"The {m} vertices were estimated by regression on {count} known recipes, with the "
            "settings and the error of prediction from cross-validation."
        )
    known = len(settings["known_vertices"] or [])
    if known == m:
        model = fit._model
        if isinstance(model, WeightedModel) and model.sources.error_sd is not None:
            return f"The {m} sources were given, and their own error was added to the intervals."
        return f"The {m} sources were given."
    chosen = " Their number was chosen by the BIC." * ("n_vertices" in fit.selection)
    which = f"{known} vertices were given, and {m - known} more" if known else f"The {m} vertices"
    return (
        f"{which} were estimated by penalised maximum likelihood, with Monte Carlo EM (Wei and "
        f"Tanner, 1990).{chosen}"
    )


def _noise(fit: Fit) -> str:
    model = fit._model
    if not isinstance(model, WeightedModel):
        is_scaled, k = model.encoder.noise_scale is not None, len(model.params.vertices)
        spread = _NOISES.get(type(model.params.noise).__name__, "one variance for all scores")
        kind = "normal" if np.isinf(fit.dof) else "Student's t"
        return (
            f"The observations entered by {k} principal component scores, whose noise was {kind}, "
            f"with {spread}{' and a scale for each observation' * is_scaled}."
        )
    law = model.law
    kind = "normal" if np.isinf(min(law.value_dof, law.row_dof)) else "Student's t"
    if law.is_counts:
        kind = "negative binomial" if law.weight("square") else "Poisson"
    terms = {
        "stated": "the stated uncertainties",
        "spread": "the sources' standard deviations",
        "reference": "an error of the sources",
    }
    used = " and ".join(words for term, words in terms.items() if term in law.used)
    return (
        f"The values had {kind} noise{f', whose variance allowed for {used}' if used else ''}, and "
        "were fitted by iteratively reweighted least squares (Green, 1984)."
    )


def _prior(fit: Fit) -> str:
    prior, words = (
        fit.prior,
        _PRIORS.get(fit.settings["prior"], "a Student's t prior on their ilr coordinates"),
    )
    if isinstance(fit._model, LibraryModel):
        return "The fractions of the classes that were present had a uniform prior."
    if isinstance(prior, Dirichlet) and len(values := np.ravel(prior.concentration)) <= 12:
        each = values if np.ptp(values) else values[:1]
        words += f" (concentration {', '.join(f'{value:.2g}' for value in each)})"
    how = "stated in advance" if fit.settings.get("prior_is_stated") else "estimated from the data"
    found = getattr(fit._model, "identification", None)
    if found is not None and found.is_partial and not fit.settings.get("prior_is_stated"):
        how += " only in the directions that the bands identify"
    return f"The proportions had {words}, which was {how}."


def _groups(fit: Fit) -> str:
    if isinstance(fit._model, WeightedModel) and fit._model.identification is not None:
        prior = "the stated" if fit.settings.get("prior_is_stated") else "a uniform"
        return (
            "Each group's mean proportions were inferred from its mean values, with a Student's t "
            f"likelihood and {prior} Dirichlet prior."
        )
    return "The groups' means and differences are from a hierarchical model."


def paragraph(fit: Fit, found: Answers) -> str:
    versions, settings, model = fit._record.versions, fit.settings, fit._model
    size = fit._size - int(fit._maps.attrs.get("n_left_out", 0))
    covariates = ", ".join(each.name for each in model.covariates)
    optional = {
        "Each observation was aligned by a shift along the grid.": settings.get("shift"),
        "Neighbours shared information through a Markov random field.": settings["spatial"],
        f"The ilr coordinates were regressed on {covariates}.": covariates,
        _groups(fit): found.comparison is not None,
        "Areas are sums of proportions over pixels, whose intervals allow for errors that "
        "neighbours share.": found.areas is not None,
        "The fit did not converge.": not fit.converged,
    }
    return " ".join(
        [
            f"We unmixed {size:,} observations of {int(model.encoder.bands.sum()):,} bands with "
            f"bhmix {versions['bhmix']}, which builds on the model of Patanè, Greven and "
            "Menafoglio.",
            *_mixing(fit),
            _vertices(fit),
            _noise(fit),
            _prior(fit),
            *(words for words, holds in optional.items() if holds),
            f"We report posterior means with central {fit._maps.attrs['level']:.0%} intervals "
            f"(seed {settings['seed']}).",
        ]
    )


def references(text: str) -> list[str]:
    """Of those that the `text` cites."""
    return [whole for short, whole in _REFERENCES.items() if short in text]
