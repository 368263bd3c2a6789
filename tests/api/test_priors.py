"""Absent materials and clusters, from `unmix` to the files."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score, roc_auc_score

import bhmix
from bhmix import metrics, simulate
from bhmix.cli import main


def simulated(kind, noise=0.003, n=500):
    return simulate.mixtures(3, proportions=simulate.proportions(3, n, kind), noise=noise)


@pytest.fixture(scope="module")
def sparse():
    truth = simulated("sparse", n=1000)  # with 500, its gain is just the 2 standard errors needed
    return truth, bhmix.unmix(truth.data, 3, prior="auto")


def test_absent_materials_are_found(sparse):
    truth, fit = sparse
    there = truth.proportions.values > 0
    assert fit.settings["prior"] == fit.selection["prior"].attrs["choice"] == "sparse"
    assert metrics.vertex_error(truth.vertices, fit.vertices) < 0.04
    assert roc_auc_score(there.ravel(), fit.maps["presence"].values.ravel()) > 0.95
    assert_allclose(fit.maps["presence"].mean(), there.mean(), atol=0.05)
    assert (fit.maps["lower"].values[~there] == 0).mean() > 0.95


def test_draws_hold_exact_zeros(sparse):
    truth, fit = sparse
    draws = fit.sample(truth.data[:20], log_likelihood=True).posterior["proportions"]
    assert_allclose((draws > 0).mean(["chain", "draw"]), fit.maps["presence"][:20], atol=0.15)
    with pytest.raises(ValueError, match="Gibbs sampler of its own"):
        fit.sample(truth.data[:20], sampler="nuts")


def test_known_recipes_keep_their_zeros(sparse):
    data, _, p = sparse[0]
    recipes = np.where(np.arange(len(p))[:, None] < 40, p, np.nan)
    fit = bhmix.unmix(data, known_proportions=recipes, prior="sparse")
    assert (fit.maps["presence"].values[:40] == (recipes[:40] > 0)).all()
    assert metrics.proportion_rmse(p, fit.proportions) < 0.06


def test_three_clusters_are_counted_and_place_the_vertices():
    truth = simulated("mixture", 0.001)
    fit, plain = (bhmix.unmix(truth.data, 3, prior=prior) for prior in ("mixture", "normal"))
    assert fit.settings["n_clusters"] == 3
    assert adjusted_rand_score(truth.proportions.values.argmax(axis=1), fit.maps["cluster"]) > 0.95
    assert fit.maps["cluster_probability"].median() > 0.99
    errors = [metrics.vertex_error(truth.vertices, each.vertices) for each in (fit, plain)]
    assert errors[0] < errors[1]
    new = simulate.mixtures(
        3, proportions=simulate.proportions(3, 200, "mixture", seed=1), noise=0.001
    )
    assert fit.log_likelihood(new.data).total > plain.log_likelihood(new.data).total


def test_one_normal_stays_one(truth):
    fit = bhmix.unmix(truth.data, 3, prior="auto")
    assert fit.settings["prior"] == "normal" and "cluster" not in fit.maps


def test_the_command_writes_the_new_fields_and_figures(tmp_path):
    frame = pd.DataFrame(simulated("mixture", 0.001).data.values, columns=400 + np.arange(100))
    frame.assign(cluster="mine").to_csv(tmp_path / "x.csv")
    flags = [
        "-m",
        "3",
        "--prior",
        "mixture",
        "--n-clusters",
        "3",
        "--spatial",
        "-qo",
        str(tmp_path),
    ]
    assert main(["unmix", str(tmp_path / "x.csv"), *flags]) == 0
    assert set(pd.read_csv(tmp_path / "uncertainty.csv")["cluster"]) == {0, 1, 2}
    assert (tmp_path / "cluster.png").exists() and (tmp_path / "neighbours.png").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"prior": "flat"}, "prior must be one of"),
        ({"n_clusters": 2}, "prior='mixture'"),
        ({"prior": "sparse", "method": "paper"}, "ilr-normal"),
        ({"prior": "sparse", "sampler": "nuts"}, "exact zeros"),
        ({"spatial": 0.5}, "True or False"),
    ],
)
def test_options_that_cannot_work_are_refused(truth, options, cause):
    with pytest.raises(ValueError, match=cause):
        bhmix.unmix(truth.data, 3, **options)
