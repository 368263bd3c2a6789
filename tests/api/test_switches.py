"""Where a rule of the fit sets in, neither the estimate nor the intervals' width may jump.

Each sweep moves the data along a path, with the same random numbers, from one side of a rule to the
other. Bisection follows the larger change. A smooth change shrinks with the step, and a jump stays.
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bhmix

RNG = np.random.default_rng(0)
AXIS = np.linspace(0, 1, 40)
BLIND = {"n_vertices": 3, "restarts": 1}
UNIFORM, NORMAL = RNG.random((250, 4)), RNG.normal(size=(250, 100))
WAVES = np.cos(np.pi * np.arange(1, 21)[:, None] * AXIS)


def peaks(width=0.2, floor=0.1):
    return floor + np.exp(-(((AXIS - np.array([[0.2], [0.5], [0.8]])) / width) ** 2))


def shares(concentration, n=60, m=3):
    amounts = special.gammaincinv(concentration, UNIFORM[:n, :m])
    return amounts / amounts.sum(axis=1, keepdims=True)


def noisy(values, sd):
    return values + sd * NORMAL[: len(values), : values.shape[1]]


def with_totals(sd):
    mixtures = shares(0.3) @ (peaks() * [[1], [2], [0.5]])
    return noisy(np.exp(sd * NORMAL[:60, -1:]) * mixtures, 0.01)


def blind_totals(t):
    return with_totals(0.2 + 0.5 * t), BLIND


def blind_totals_with_stated_errors(t):
    return with_totals(0.02 + 1.2 * t), BLIND | {"uncertainty": 0.01}


def known_totals(t):
    return noisy(with_totals(0.2 + 0.8 * t), 0.1), {"known_vertices": peaks() * [[1], [2], [0.5]]}


def samples_leave_the_faces(t):
    p = shares(0.3 + 2 * t)
    return noisy(p @ peaks(), 0.01), BLIND | {"true": p}


def vertices_lose_their_zeros(t):
    """With a start, since restarts would end at different optima whatever the rules."""
    pure = peaks(0.07, 0.1 * t)
    return noisy(shares([10, 10, 1.5]) @ pure, 0.002), {"n_vertices": 3, "start": pure}


def one_material_becomes_dominant(t):
    p = shares([0.3 + 3 * t, 0.3, 0.3], 150)
    variation = NORMAL[:150, -17:] * 0.02 / np.arange(1, 18) @ WAVES[3:]
    return noisy(p @ peaks() + p[:, :1] * variation, 0.001), BLIND | {"true": p}


def noise_ceases_to_be_white(t):
    variation = NORMAL[:60, -17:] * 0.03 * t / np.arange(1, 18) @ WAVES[3:]
    return noisy(shares(0.3) @ peaks() + variation, 0.01), BLIND


def misfit_of_known_sources_becomes_smooth(t):
    variation = NORMAL[:60, -10:] * 0.01 * t @ WAVES[:10]
    return noisy(shares(1) @ peaks() + variation, 0.02), {"known_vertices": peaks()}


def noise_grows_with_the_value(t):
    mixtures = shares(1) @ peaks()
    return noisy(mixtures, 0.02 + 0.02 * t * mixtures), {"known_vertices": peaks()}


def noise_gets_heavy_tails(t):
    mixtures = shares(1) @ peaks()
    sd = 0.02 * np.exp(0.5 * t * NORMAL[-60:, -40:])
    return noisy(mixtures, sd), {"known_vertices": peaks()}


def samples_leave_the_hull(t):
    foods = pd.DataFrame({"c": [-10, -29, -10, -12.0], "n": [10, 8, 15, 13.0]})
    birds = noisy(shares([0.5, 12, 0.5, 0.5], m=4) @ foods.values, 0.4 + t)
    return pd.DataFrame(birds, columns=foods.columns), {"known_vertices": foods, "vertex_sd": 0.6}


class Answer(NamedTuple):
    error: np.ndarray  # of the proportions; or they themselves, if the true ones stay as they are
    width: float
    fit: bhmix.Fit | None = None


def answer(data, options):
    true, options = options.get("true", 0), {k: v for k, v in options.items() if k != "true"}
    fit = bhmix.unmix(data, mixing="linear", progress=False, **options)
    width = float((fit.maps["upper"] - fit.maps["lower"]).mean())
    return Answer(fit.proportions.values - true, width, fit)


def change(first, second):
    """Of the estimate, in the intervals' width; and of that width, as a logarithm."""
    moved = np.sqrt(np.mean((first.error - second.error) ** 2)) / max(first.width, second.width)
    return np.array([moved, abs(np.log(first.width / second.width))])


def largest_step(at, side=None, halvings=8):
    """Across the place where `side` changes, or else wherever the answer changes fastest."""
    low, high = 0.0, 1.0
    found = {t: at(t) for t in (low, high)}
    for _ in range(halvings):
        middle = (low + high) / 2
        found[middle] = at(middle)
        below, above = (change(found[middle], found[end]).sum() for end in (low, high))
        is_below = (
            below > above if side is None else side(found[middle].fit) != side(found[low].fit)
        )
        low, high = (low, middle) if is_below else (middle, high)
    return change(found[low], found[high])


def is_small(step):
    """A sixth of a 90% interval is about half of an sd."""
    return step[0] < 1 / 6 and step[1] < np.log(1.25)


def says(words):
    return lambda fit: words in repr(fit)


# Each has what tells the two sides of its rule apart.
FADES = {
    blind_totals: says("equal sums"),
    blind_totals_with_stated_errors: says("equal sums"),
    samples_leave_the_faces: says("range of simplices"),
    one_material_becomes_dominant: says("weighted to count"),
    samples_leave_the_hull: lambda fit: fit._model.law.weight("even") > 0.003,
}
SWITCHES = {
    blind_totals_with_stated_errors: lambda fit: (
        "two readings" in repr(fit) or "equal sums" in repr(fit)
    ),
    known_totals: says("free totals"),
    noise_ceases_to_be_white: lambda fit: fit.settings["n_basis"] == 4,
    misfit_of_known_sources_becomes_smooth: says("scores"),
    noise_grows_with_the_value: lambda fit: fit._model.law.is_even,
    noise_gets_heavy_tails: says("heavy tails"),
}


@pytest.mark.parametrize("path", FADES)
def test_a_rule_fades_in(path):
    at = functools.cache(lambda t: answer(*path(t)))
    assert FADES[path](at(0.0).fit) != FADES[path](at(1.0).fit)
    assert is_small(step := largest_step(at)), step


@pytest.mark.parametrize("path", SWITCHES)
def test_two_models_agree_where_one_takes_over(path):
    at, side = functools.cache(lambda t: answer(*path(t))), SWITCHES[path]
    assert side(at(0.0).fit) != side(at(1.0).fit)
    assert is_small(step := largest_step(at, side)), step


def test_zeros_fade_out_within_the_scatter_of_the_random_walk():
    """The walk's Monte Carlo error alone changes these widths by half."""
    moved, widened = largest_step(lambda t: answer(*vertices_lose_their_zeros(t)), halvings=4)
    assert moved < 0.6 and widened < np.log(2)


def test_the_sweep_finds_a_jump_where_there_is_one():
    def at(t):
        return Answer(shares(1), (1 + t) * (1.4 if t > 0.37 else 1))

    assert not is_small(largest_step(at))
    assert is_small(largest_step(lambda t: Answer(shares(1), 1 + t)))


def test_a_thirty_first_source_changes_little():
    rng = np.random.default_rng(1)
    pure, true = rng.uniform(1, 10, (31, 60)), rng.dirichlet(np.ones(30), 8)
    data = noisy(true @ pure[:30], 0.1)
    thirty, more = (answer(data, {"known_vertices": pure[:m]}) for m in (30, 31))
    assert is_small(change(thirty, more._replace(error=more.error[:, :30])))


def test_a_table_that_becomes_short_and_wide_changes_little():
    pure = 0.1 + np.exp(-(((np.linspace(0, 1, 100) - np.array([[0.2], [0.5], [0.8]])) / 0.2) ** 2))
    data = noisy(shares(0.3, 51) @ pure, 0.01)
    short, tall = (answer(data[:n], BLIND) for n in (50, 51))
    assert is_small(change(short, tall._replace(error=tall.error[:50])))
