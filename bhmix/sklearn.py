"""bhmix as a scikit-learn transformer."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bhmix.api import unmix
from bhmix.inference.fitted.base import PosteriorOptions
from bhmix.io.extras import require
from bhmix.io.tables.limits import limit_of
from bhmix.prepare.known.sources import Sources
from bhmix.prepare.later_data import open_for

if not TYPE_CHECKING:
    require("sklearn.base", "sklearn", "The transformer")

from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["Unmixer"]


class Unmixer(TransformerMixin, BaseEstimator):
    """Densities or spectra (sample, band) to proportions (sample, vertex).

    The parameters are those of `bhmix.unmix`. After fitting, `fit_` is the `bhmix.Fit` and
    `components_` holds the vertices. `uncertainty` is one sd for each band and `covariates` are
    names of columns, since a pipeline splits the rows.
    """

    def __init__(
        self,
        n_vertices: Any = 3,
        *,
        grid: Any = None,
        mixing: Any = "shape",
        baseline: int | None = None,
        shift: bool = False,
        totals: str = "auto",
        alpha: Any = 0.0,
        prior: Any = None,
        n_clusters: int | None = None,
        spatial: bool = False,
        noise: str | None = None,
        spread: Any = "auto",
        smoothing: Any = 0.0,
        n_basis: int | None = None,
        known_vertices: Any = None,
        vertex_sd: Any = None,
        uncertainty: Any = None,
        library: Any = None,
        classes: Any = None,
        covariates: Any = None,
        seed: int = 0,
    ) -> None:
        self.n_vertices = n_vertices
        self.grid = grid
        self.mixing = mixing
        self.baseline = baseline
        self.shift = shift
        self.totals = totals
        self.alpha = alpha
        self.prior = prior
        self.n_clusters = n_clusters
        self.spatial = spatial
        self.noise = noise
        self.spread = spread
        self.smoothing = smoothing
        self.n_basis = n_basis
        self.known_vertices = known_vertices
        self.vertex_sd = vertex_sd
        self.uncertainty = uncertainty
        self.library = library
        self.classes = classes
        self.covariates = covariates
        self.seed = seed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.positive_only = self.mixing == "shape"  # but for a little noise
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    def _checked(self, X: Any, reset: bool = False) -> Any:
        if not reset:
            check_is_fitted(self)
        least = (
            {"ensure_min_samples": 2, "ensure_min_features": 1 + (self.known_vertices is None)}
            if reset
            else {}
        )
        bands = X
        if self.covariates is not None:
            names = [self.covariates] if isinstance(self.covariates, str) else self.covariates
            if not isinstance(X, pd.DataFrame) or not isinstance(names, list | tuple):
                raise ValueError(
                    "A pipeline splits the rows, so covariates must name columns of X, a DataFrame."
                )
            bands = X.drop(columns=list(names), errors="ignore")
        if isinstance(bands, pd.DataFrame) and any(kind.kind == "O" for kind in bands.dtypes):
            bands = bands.map(lambda cell: cell if limit_of(cell) is None else np.nan)  # as "ND"
        values = validate_data(self, bands, reset=reset, ensure_all_finite="allow-nan", **least)
        return X if isinstance(X, pd.DataFrame) else values

    def fit(self, X: Any, y: Any = None, known_proportions: Any = None) -> "Unmixer":
        """`y` is ignored. `known_proportions` has a row for each of `X`, with NaN if unknown."""
        data, options = self._checked(X, reset=True), self.get_params(deep=False)
        if np.ndim(self.uncertainty) > 1:
            raise ValueError(
                "A pipeline splits the rows, so uncertainty must be one sd for each band. For one "
                "for each value, use bhmix.unmix."
            )
        if self.library is not None or isinstance(self.known_vertices, Sources):  # which set it
            options["n_vertices"] = None
        if (
            not isinstance(self.prior, str) or self.prior != "mixture"
        ):  # as scikit-learn does with what has no effect
            options["n_clusters"] = None
        try:
            self.fit_ = unmix(data, **options, known_proportions=known_proportions, progress=False)
        except ValueError as error:
            if "mostly negative" not in str(error):
                raise
            # scikit-learn's tools look for these first words.
            raise ValueError(f"Negative values in data passed to Unmixer. {error}") from None
        self.components_ = self.fit_.vertices.values
        return self

    def _maps(self, X: Any) -> Any:
        # Whatever its size, so that a row's result does not depend on its batch.
        data = self._checked(X)
        options = PosteriorOptions(seed=self.seed, keyed_by_values=True, size=np.inf)
        return self.fit_._infer(
            self.fit_._open_whole(data, None, self.uncertainty, None), options, False
        )

    def transform(self, X: Any) -> np.ndarray:
        """Posterior mean proportions. Unless `spatial`, a row's depend on that row alone."""
        return self._maps(X)["proportion"].values

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The curves that proportions mix."""
        check_is_fitted(self)
        return self.fit_.reconstruct(np.asarray(X)).values

    def score(self, X: Any, y: Any = None) -> float:
        """Minus the mean squared Hellinger distance between the data and their mixtures.

        Unlike a likelihood of scores, it is comparable across `alpha` and `n_basis`. It rises
        with `n_vertices`, so choose that with `bhmix.select`. With linear mixing, where values
        may be negative, it is minus the mean squared residual.
        """
        check_is_fitted(self)
        model, maps = self.fit_._model, self._maps(X)
        usable, rows = model.encoder.usable_rows(open_for(model, self._checked(X))[0].load())
        mixtures = model.mix(maps["proportion"].values[usable])
        return model.encoder.mixing.score(rows, mixtures, maps["residual"].values[usable])

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        check_is_fitted(self)
        return self.fit_.vertices["vertex"].values.astype(object)
