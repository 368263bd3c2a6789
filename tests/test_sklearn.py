import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from bhmix import simulate
from bhmix.inference.em.monte_carlo import estep
from bhmix.sklearn import Unmixer


def test_pipeline_predicts_a_proportion(truth):
    target = truth.proportions.values[:, 0]
    pipeline = make_pipeline(Unmixer(3), LinearRegression()).set_output(transform="pandas")
    pipeline.fit(truth.data.values[:400], target[:400])
    assert pipeline.score(truth.data.values[400:], target[400:]) > 0.95
    assert pipeline[-1].feature_names_in_.tolist() == ["v1", "v2", "v3"]


def test_grid_search_finds_the_geometry():
    truth = simulate.mixtures(3, 300, alpha=1, noise=1e-4)
    search = GridSearchCV(Unmixer(grid=truth.data["band"].values), {"alpha": [0, 1]}, cv=2).fit(
        truth.data.values
    )
    assert search.best_params_ == {"alpha": 1} and -1e-3 < search.best_score_ < 0
    best = search.best_estimator_
    assert_allclose(best.inverse_transform(np.eye(3)), best.components_)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_every_estimator_check_passes(monkeypatch):
    """With 2 vertices, since some checks bring only 2 columns."""
    monkeypatch.setattr(
        estep, "repays_compiling", lambda n: True
    )  # so many fits repay the compiler
    results = check_estimator(Unmixer(2), on_fail=None)
    assert [r["check_name"] for r in results if r["status"] == "failed"] == []
    assert sum(r["status"] == "passed" for r in results) >= 45
