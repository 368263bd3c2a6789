"""Each option takes effect or is named, and `converged` says what the history does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bhmix
from bhmix.inference.diagnostics import identifiability, missing_material, misspecification
from bhmix.inference.em.loop import Iteration, Loop, Run
from bhmix.models.mixing import Intimate, MixingOptions
from bhmix.space.grid import as_grid

RNG = np.random.default_rng(0)
AXIS = np.linspace(0, 1, 24)
PEAKS = np.exp(-(((AXIS - np.array([[0.2], [0.5], [0.8]])) / 0.2) ** 2))
PURE, P = 0.1 + PEAKS, RNG.dirichlet([0.5] * 3, 40)
DATA = RNG.normal(P @ PURE, 0.02)
KINDS = {
    "known sources": {"known_vertices": PURE},
    "blind": {"n_vertices": 3},
    "blind and weighted": {"n_vertices": 3, "uncertainty": 0.02},
    "recipes": {"known_proportions": np.where(np.arange(40)[:, None] < 12, P, np.nan)},
}
LIBRARY = {"library": dict(zip("abc", RNG.normal(PURE[:, None], 0.02, (3, 4, 24)), strict=True))}


def linear(data=DATA, **options):
    return bhmix.unmix(data, **{"mixing": "linear", "progress": False} | options)


def agrees_with_its_history(fit):
    return fit.converged == (fit.history["criterion"][-1] <= fit.history.attrs["tolerance"])


@pytest.mark.parametrize("kind", KINDS)
def test_an_option_takes_effect_or_is_named(kind):
    plain = linear(**KINDS[kind])
    assert plain.converged and agrees_with_its_history(plain)
    assert not any("no effect" in note for note in plain.notes)
    changes = {"max_iterations": 1, "restarts": 1, "batch_fraction": 0.8, "batch_per": "iteration"}
    for name, value in changes.items():
        fit = linear(**KINDS[kind], **{name: value})
        is_same = np.array_equal(fit.proportions, plain.proportions)
        assert is_same == any(name in note for note in fit.notes), name
        assert agrees_with_its_history(fit) and fit.converged == (name != "max_iterations")


def test_the_sampler_draws_the_proportions_from_which_known_sources_learn_their_prior():
    plain, other = (linear(known_vertices=PURE, sampler=name) for name in ("hmc", "importance"))
    assert not np.array_equal(plain.prior.concentration, other.prior.concentration)
    assert_allclose(plain.prior.concentration, other.prior.concentration, rtol=0.2)


def test_a_library_has_a_history_too():
    whole, cut = linear(**LIBRARY), linear(**LIBRARY, max_iterations=1)
    assert whole.converged and not cut.converged
    assert agrees_with_its_history(whole) and agrees_with_its_history(cut)


def test_quiet_data_converge_by_the_criterion_that_is_recorded():
    fit = linear(np.random.default_rng(1).normal(P @ PURE, 1e-4), n_vertices=3, restarts=1)
    assert fit.converged and agrees_with_its_history(fit)


def test_a_stage_that_has_not_converged_holds_back_those_after_it():
    def run(*criteria):
        return Loop(3).run((None, Iteration(0, each, 0, 0)) for each in criteria)

    short, done = run(9, 5, 2, 0), run(1, 0.1, 7)
    assert (len(short.history), len(done.history)) == (3, 2)
    assert done.after(short).converged and not done.given(short).converged
    assert done.given(done).converged and not Run(None, []).given(short).converged


@pytest.mark.parametrize("noise", ["isotropic", "full"])
def test_two_observations_are_enough_for_known_sources_under_gaussian_noise(noise):
    fit = linear(DATA[:2], known_vertices=PURE, noise=noise)
    assert_allclose(fit.proportions, P[:2], atol=0.04)
    assert np.isinf(fit.dof) and any("isotropic" in note for note in fit.notes) == (noise == "full")


def test_a_prior_that_was_chosen_gives_the_fit_of_that_prior():
    values = np.random.default_rng(2).normal(RNG.dirichlet([8] * 3, 60) @ PEAKS, 0.002)
    chosen, given = (linear(values, n_vertices=3, prior=name) for name in ("auto", "dirichlet"))
    assert chosen.settings["prior"] == "dirichlet"
    assert_allclose(chosen.maps["sd"], given.maps["sd"], rtol=1e-3)


def test_powders_that_are_fitted_as_powders_get_no_other_advice():
    law = Intimate.learned(np.full((1, 24), 0.5), as_grid(None, 24), MixingOptions())
    values = np.random.default_rng(3).normal(law.restore(P @ (0.35 + 0.62 * PEAKS)), 0.004)
    assert not linear(values, n_vertices=3, mixing="intimate").warnings


@pytest.mark.parametrize("kind", ["known sources", "blind"])
def test_no_diagnostic_changes_an_estimate(kind, monkeypatch):
    plain = linear(**KINDS[kind])
    leftover = missing_material.Leftover(np.ones(24), 1, False)
    findings = misspecification.Findings(("Curved.",), ("Unplaced.",), leftover)
    monkeypatch.setattr(misspecification, "check_model", lambda *_: findings)
    monkeypatch.setattr(missing_material, "find", lambda *_: leftover)
    monkeypatch.setattr(identifiability, "is_well_placed", lambda *_: False)
    alarmed = linear(**KINDS[kind])
    assert len(alarmed.warnings) > len(plain.warnings)
    for name in ("proportion", "lower", "upper"):
        assert_array_equal(alarmed.maps[name], plain.maps[name])


def test_the_sizes_of_distributions_neither_weight_them_nor_stop_the_fit():
    """A few are a thousand times the others, as the populations of countries are."""
    rng = np.random.default_rng(4)
    waves = np.cos(np.pi * np.arange(3, 13)[:, None] * AXIS)
    logs = (
        rng.dirichlet([1] * 3, 120) @ np.log(PURE)
        + rng.normal(size=(120, 10)) * 0.1 / np.arange(1, 11) ** 1.5 @ waves
    )
    plain, sized = (bhmix.unmix(np.exp(logs + size), 3) for size in (0, rng.normal(0, 3, (120, 1))))
    assert sized.converged and sized.notes == plain.notes
    assert_allclose(sized.proportions, plain.proportions, atol=0.01)
