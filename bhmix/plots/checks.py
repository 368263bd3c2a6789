"""Figures for judging a fit and the choices behind it."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bhmix.plots.style import colour, literal, literals, panels
from bhmix.results.fit import Fit

_TITLES = {
    "explained_variance": "explained variance",
    "held_out_error": "held-out error",
    "held_out_log_likelihood": "held-out log-likelihood",
    "rmse": "error of the recipes that were left out",
    "bic": "BIC",
    "bend": "distance from a plane (lower is better)",
    "log_likelihood": "log-likelihood of the noise",
}


def scree(fit: Fit) -> Figure:
    """Each principal component's share of the variance; the mixtures span the first few."""
    figure, (axis,) = panels(1, (5.2, 3.2))
    d = fit._model.encoder.n_leading
    shares = fit.explained_variance[: max(15, d + 5)]
    shares = shares[shares > 1e-12]
    number = np.arange(len(shares)) + 1
    axis.semilogy(number, shares, "o-", color="0.55", markersize=4)
    axis.semilogy(
        number[:d],
        shares[:d],
        "o",
        color=colour(0),
        label=f"in the simplex: {shares[:d].sum():.1%}",
    )
    axis.set(xlabel="component", ylabel="share of the variance")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    axis.legend(frameon=False)
    return figure


def convergence(fit: Fit) -> Figure:
    """The stopping criterion and the variances, by iteration."""
    history = fit.history
    labels = {
        "criterion": "stopping criterion",
        "change": "change of the vertices",
        "noise_variance": "noise variance",
        "ilr_variance": "mean ilr variance",
    }
    figure, axes = panels(len(labels), (2.9, 2.5))
    for axis, (name, label) in zip(axes, labels.items(), strict=True):
        values = history[name].values
        axis.plot(history["iteration"], values, ".-", color=colour(0), markersize=3)
        logarithmic = name in ("criterion", "change") and (values > 0).any()
        axis.set(xlabel="iteration", title=label, yscale="log" if logarithmic else "linear")
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes[0].axhline(history.attrs["tolerance"], color="0.4", linestyle="--")
    return figure


def predictive_check(fit: Fit, data: Any) -> Figure:
    """Least-squares proportions of the data (filled) and of data simulated from the fit (line)."""
    check = fit.predictive_check(data)
    figure, axes = panels(check.sizes["vertex"], (2.9, 2.5))
    for j, axis in enumerate(axes):
        observed, replicated = check["observed"].values[:, j], check["replicated"].values[:, j]
        count = int(np.clip(len(observed) ** 0.5, 8, 40))
        low, high = np.quantile(np.append(observed, replicated), [0.001, 0.999])
        edges = np.linspace(low, high, count)
        axis.hist(observed, edges, density=True, color=colour(j), alpha=0.5, label="data")
        axis.hist(replicated, edges, density=True, color="0.1", histtype="step", label="model")
        axis.set(
            title=literals(check["vertex"].values)[j], xlabel="least-squares proportion", yticks=[]
        )
    axes[0].legend(frameon=False)
    figure.suptitle(f"divergence {check.attrs['divergence']:.2f}", fontsize="medium")
    return figure


def _left_out(table: xr.Dataset) -> Figure:
    figure, axes = panels(table.sizes["vertex"], (2.9, 2.9))
    for j, axis in enumerate(axes):
        known, found = table["known"].values[:, j], table["found"].values[:, j]
        axis.axline((known.mean(), known.mean()), slope=1, color="0.6", linewidth=0.8)
        axis.plot(known, found, "o", color=colour(j), markersize=4, alpha=0.8)
        error = np.sqrt(np.mean((found - known) ** 2))
        axis.set_title(
            f"{literals(table['vertex'].values, 20)[j]}: RMSE {error:.2g}", fontsize="medium"
        )
        axis.set(xlabel="known proportion", ylabel="found when left out")
        axis.set_aspect("equal", "datalim")
    return figure


def calibration(fit: Fit) -> Figure:
    """Found against known proportions, for each recipe when it was left out."""
    if "left_out" not in fit.selection:
        raise ValueError("This fit left no recipe out. Fit with more known_proportions.")
    return _left_out(fit.selection["left_out"])


def _leftover(table: xr.Dataset) -> Figure:
    figure, (axis,) = panels(1, (9, 3.2))
    shape = table["shape"]
    if "band_name" in shape.coords:
        axis.bar(np.arange(len(shape)), shape, color=colour(0))
        largest = np.sort(np.argsort(-np.abs(shape.values))[:25])
        names = literals(shape["band_name"].values[largest])
        axis.set_xticks(largest, list(names), rotation=45, ha="right")
    else:
        axis.plot(shape["band"], shape, color=colour(0))
        axis.set(
            xscale=shape.attrs["grid_scale"],
            xlabel=literal(shape["band"].attrs.get("units", "grid")),
        )
    axis.axhline(0, color="0.6", linewidth=0.8)
    axis.set_ylabel("typical residual")
    return figure


def selection(table: xr.Dataset) -> Figure:
    """A table from `bhmix.select` or `Fit.selection`, with the choice dashed."""
    if "found" in table:
        return _left_out(table)
    if "shape" in table:
        return _leftover(table)
    (dim,) = table.dims
    names = [name for name in _TITLES if name in table]
    figure, axes = panels(len(names), (3.2, 2.7) if len(names) > 1 else (5, 3))
    for axis, name in zip(axes, names, strict=True):
        errors = table["standard_error"].values if name == "held_out_log_likelihood" else None
        axis.errorbar(
            table[dim].values, table[name].values, errors, fmt="o-", color=colour(0), markersize=4
        )
        axis.axvline(table.attrs["choice"], color="0.4", linestyle="--")
        axis.set_title(_TITLES[name], fontsize="medium")
        axis.set_xlabel(str(dim))
        if dim == "smoothing" and table.sizes[dim] > 1:
            axis.set_xscale("symlog", linthresh=float(table[dim][1]))
        elif dim == "shrinkage":
            axis.set_xscale("log")
        else:
            axis.set_xticks(table[dim].values)
    return figure
