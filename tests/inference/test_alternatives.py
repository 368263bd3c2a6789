"""The checks must fire on the wrong model, and stay quiet on the right one."""

import numpy as np
import pytest
from oracles import measured

import bhmix
from bhmix import metrics, simulate
from bhmix.inference.diagnostics import missing_material, misspecification
from bhmix.inference.selection import box_cox
from bhmix.models.basis import Sample
from bhmix.models.mixing import Linear, MixingOptions, Shapes
from bhmix.models.mixing.intimate import Intimate
from bhmix.space.grid import as_grid

GRID = as_grid(None, 100)


def warnings(data, kind, option=None, well_placed=False):
    options = MixingOptions(alpha=option) if kind is Shapes else MixingOptions(baseline=option)
    sample, transform = Sample(data, np.ones(len(data))), kind.learned(data, GRID, options)
    always, further, _ = misspecification.check_model(sample, transform, 3, False)
    return " ".join(always if well_placed else always + further)


def shapes(n, alpha, seed, noise=0.001):
    return simulate.mixtures(3, n, alpha=alpha, noise=noise, seed=seed).data.values


@pytest.mark.parametrize("n", [25, 300])
def test_data_from_the_model_raise_no_doubt(n):
    found = [warnings(shapes(n, a, seed), Shapes, a) for a in (0, 1) for seed in range(5)]
    found += [warnings(measured(n, brightness_sd=0.1, seed=seed)[0], Linear) for seed in range(10)]
    assert sum(map(bool, found)) <= 1


@pytest.mark.parametrize("n", [25, 300])
def test_the_wrong_geometry_is_named(n):
    for seed in range(3):
        assert "mixing='linear'" in warnings(shapes(n, 1, seed), Shapes, 0)
        assert "suit alpha=0 " in warnings(shapes(n, 0, seed), Shapes, 1)
        assert "mixing='shape', alpha=0 " in warnings(shapes(n, 0, seed), Linear)


def test_mixing_that_no_option_describes_is_said_to_be_curved():
    data, _, p = measured(noise=0.005)
    data += 2 * p[:, :1] * p[:, 1:2] * np.sin(np.arange(100) / 5)
    assert "cannot place the vertices" in warnings(data, Linear, 0)
    assert warnings(data, Linear, 0, well_placed=True) == ""


@pytest.mark.parametrize("alpha", [0, 0.5, 1])
def test_alpha_is_found_without_bias(alpha):
    found = []
    for data in (shapes(500, alpha, seed, noise=0.01) for seed in range(4)):
        bends = box_cox.compare(
            Sample(data, np.ones(500)), Shapes.learned(data, GRID, MixingOptions()), 3
        ).bend
        found.append(box_cox.ALPHAS[np.argmin(bends)])
    assert found == [alpha] * 4


def test_a_small_material_beside_a_large_variable_one_keeps_its_vertex(monkeypatch):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 100)
    waves = np.cos(np.pi * np.arange(1, 31)[:, None] * x)
    vertices = np.array(
        [1 + 0.6 * waves[0], 0.6 - 0.3 * waves[1], 0.6 - 0.3 * waves[1] + 0.1 * waves[2]]
    )
    p = np.tile([1.0, 0, 0], (800, 1))
    share = np.resize([1, 1, 0.8, 0.5], 30)[:, None]
    p[:30], p[30:60] = (share * np.eye(3)[j] + (1 - share) * np.eye(3)[0] for j in (1, 2))
    variability = rng.normal(size=(800, 27)) * 0.016 / np.arange(1, 28) @ waves[3:]
    data = p @ vertices + p[:, :1] * variability + rng.normal(0, 1e-3, (800, 100))
    fit = bhmix.unmix(data, 3, mixing="linear", max_iterations=40)
    assert metrics.spectral_angle(vertices, fit.vertices) < 0.01 and "weighted" in fit.notes[0]
    monkeypatch.setattr("bhmix.inference.em.monte_carlo.reweighting._DOMINANT", (1e9, 2e9))
    unweighted = bhmix.unmix(data, 3, mixing="linear", max_iterations=40)
    assert metrics.spectral_angle(vertices, unweighted.vertices) > 0.02


def missing(data, option=None):
    law = Linear.learned(data, GRID, MixingOptions(baseline=option))
    return misspecification.check_model(Sample(data, np.ones(len(data))), law, 3, False).missing


def peaks(centres, width):
    return np.exp(-(((np.arange(100) - np.asarray(centres)[..., None]) / width) ** 2))


@pytest.mark.parametrize("n", [30, 300])
def test_a_missing_material_is_not_blamed_on_the_baseline_and_its_shape_is_shown(n):
    pure, rng = 0.1 + peaks([8, 38, 62, 100], 32), np.random.default_rng(n)
    data = rng.dirichlet(np.full(4, 0.7), n) @ pure + rng.normal(0, 0.002, (n, 100))
    shape = missing(data).shape
    inside = np.linalg.lstsq(pure.T, shape)[0] @ pure
    assert warnings(data, Linear) == "" and np.corrcoef(shape, inside)[0, 1] > 0.99


def test_each_remedy_is_named_for_its_own_cause():
    rng = np.random.default_rng(0)
    p, noise = rng.dirichlet(np.ones(3), 120), rng.normal(0, 0.001, (120, 100))
    centres = np.array([25.0, 50, 75])
    shifted = np.einsum("nj,njb->nb", p, peaks(centres + rng.normal(0, 0.6, (120, 1)), 5))
    assert "shift=True" in warnings(shifted + noise, Linear)
    drifting = p @ peaks(centres, 9) + rng.normal(0, 0.05, (120, 1))
    assert "baseline=0" in warnings(drifting + noise, Linear)
    powder = Intimate.learned(np.full((1, 100), 0.5), GRID, MixingOptions())
    reflectance = powder.restore(p @ (0.98 - 0.7 * peaks(centres, 18)))
    assert "mixing='intimate'" in warnings(reflectance + noise, Linear)


def test_noise_alone_seldom_passes_for_a_material():
    rng, count = np.random.default_rng(0), 0
    for n, bands in [(20, 12), (40, 60), (100, 30)] * 100:
        amounts = rng.dirichlet(np.ones(3), n)
        misses = rng.standard_t(5, (n, bands)) * rng.uniform(0.5, 2, bands)
        fitted = amounts @ rng.normal(size=(3, bands))
        count += missing_material.find(misses, fitted, np.ones((n, bands)), amounts, 3) is not None
    assert count <= 3
