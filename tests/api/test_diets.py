"""Few tracers: what they cannot tell, the tables of isotope ecology, and priors that are stated."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS
from pairs import by_importance, gaps_to_the_model
from scipy.special import softmax

import bhmix
from bhmix.cli import main
from bhmix.plots.answer import Answers
from bhmix.plots.methods import paragraph
from bhmix.sklearn import Unmixer

SQUARE = pd.DataFrame({"C": [-25, -15, -15, -25.0], "N": [3, 3, 13, 13.0]}, list("abcd"))
THREE = SQUARE[:3]
MIXSIAR = """,Meand13C,SDd13C,Meand15N,SDd15N,Concd13C,Concd15N,n
grass,-30,0.8,4,1.2,0.40,0.01,12
weed,-11,1.0,6,0.9,0.36,0.03,9
fish,-18,0.7,14,1.0,0.45,0.12,20
"""
ADDED = """Source,Meand15N,SDd15N,Meand13C,SDd13C
fish,3,0.5,1,0.6
grass,3,0.5,1,0.6
weed,2,0.5,1,0.6
"""
MEANS = np.array([[-29, 7], [-10, 8], [-17, 17.0]])
ELEMENTS = np.array([[0.4, 0.01], [0.36, 0.03], [0.45, 0.12]])


def linear(data, **options):
    return bhmix.unmix(data, mixing="linear", progress=False, **options)


def eaten(true, sources, sd=0.8, seed=0):
    own = np.random.default_rng(seed).normal(sources, sd, (len(true), *sources.shape))
    return pd.DataFrame(np.einsum("nj,njb->nb", true, own), columns=sources.columns)


def covered(table, true):
    return np.mean((table["lower"].values <= true) & (true <= table["upper"].values))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("diets"), np.random.default_rng(1)
    true = rng.dirichlet([10, 6, 4], 40)
    own = rng.normal(MEANS, 1.1, (40, 3, 2))
    ratios = np.einsum("nj,njb->nb", true, ELEMENTS * own) / (true @ ELEMENTS)
    birds = pd.DataFrame(ratios, columns=["d13C", "d15N"]).assign(Group=np.arange(40) % 2)
    birds.to_csv(folder / "birds.csv", index=False)
    (folder / "foods.csv").write_text(MIXSIAR)
    (folder / "added.csv").write_text(ADDED)
    return folder, birds, true


@pytest.fixture(scope="module")
def birds_fit(files):
    foods = bhmix.Sources(files[0] / "foods.csv", discrimination=files[0] / "added.csv")
    return bhmix.unmix(files[0] / "birds.csv", known_vertices=foods, progress=False)


@pytest.mark.parametrize("n", [20, 250])
def test_a_line_of_equal_mixtures_keeps_the_priors_width(n):
    true = np.tile([0.4, 0.1, 0.4, 0.1], (n, 1))
    fit = linear(eaten(true, SQUARE), known_vertices=SQUARE, vertex_sd=0.8)
    group = fit.compare(progress=False)
    assert covered(fit.maps, true) > 0.9
    # On that line, the share of a is uniform from 0 to a half.
    assert_allclose([group["lower"][0, 0], group["upper"][0, 0]], [0.025, 0.475], atol=0.03)
    assert "more 'a' and 'c' with less 'b' and 'd'" in fit.notes[-1]
    assert "taken as exact" in fit.notes[-2]
    merged = fit.compare(merge={"west": ["a", "d"]}, progress=False).sel(vertex="west")
    assert covered(merged, 0.5) and merged["upper"] - merged["lower"] < 0.4 / n**0.5


def test_a_trend_claims_only_what_the_tracers_tell():
    def law(x):
        return softmax(np.log([0.4, 0.1, 0.4, 0.1]) + np.outer(x, [0.6, 0, -0.6, 0]), axis=1)

    x = np.random.default_rng(0).normal(size=250)
    data = eaten(law(x), SQUARE)
    fit = linear(data, known_vertices=SQUARE, vertex_sd=0.8, covariates={"x": x})
    found = fit.expected({"x": [-1, 1]})
    assert covered(found, law(np.array([-1, 1]))) == 1
    assert (found["upper"] - found["lower"]).min() > 0.2
    assert found["lower"][1, 0] > found["upper"][0, 0] + 0.1
    assert "not each sample's own" in fit.notes[-1]


def test_the_error_of_the_means_does_not_average_away():
    data = eaten(np.random.default_rng(0).dirichlet([15, 9, 6], 80), THREE, 1.0)
    widths = []
    for n in (None, 5):
        found = linear(data, known_vertices=bhmix.Sources(THREE, sd=1, n=n)).compare(progress=False)
        widths.append((found["upper"] - found["lower"]).sel(vertex="a").item())
    # The share of a is (C_b − C) / 10, and each mean errs by Student's t with 9 degrees of freedom.
    error = 3.29 * np.sqrt((0.5**2 + 0.3**2 + 0.2**2) / 5 * 9 / 7) / 10
    assert_allclose(widths[1], np.hypot(widths[0], error), rtol=0.2)


def test_concentrations_weight_each_element(birds_fit, files):
    _, birds, true = files
    assert_allclose(birds_fit.vertices, MEANS)
    mixture = birds_fit.reconstruct(true)
    assert_allclose(mixture, true @ (ELEMENTS * MEANS) / (true @ ELEMENTS))
    assert np.abs(birds_fit.proportions.mean("sample") - true.mean(axis=0)).max() < 0.03
    assert covered(birds_fit.maps, true) > 0.85 and not birds_fit.warnings
    gaps = gaps_to_the_model(birds_fit, birds[:3], {})
    assert gaps["mean, in sd"] < 0.2 and gaps["log sd"] < 0.2 and gaps["log-likelihood"] < 0.1


def test_the_command_line_and_a_saved_fit(birds_fit, files, monkeypatch):
    monkeypatch.chdir(files[0])
    words = "unmix birds.csv --known-vertices foods.csv --discrimination added.csv -q -o"
    assert main([*words.split(), "out", "--by", "Group"]) == 0
    loaded = bhmix.load("out/fit.nc")
    xr.testing.assert_allclose(loaded.infer("birds.csv"), birds_fit.maps)
    assert len(pd.read_csv("out/groups.csv")) == 2 * 3
    assert "their own error was added" in (files[0] / "out/report.html").read_text("utf-8")
    (files[0] / "prior.csv").write_text("food,a\nfish,3\nweed,2\ngrass,1\n")
    monkeypatch.setattr("bhmix.plots.pictures.pictures", lambda *_: [])
    for prior, wanted in [
        ("weed=2,Grass=1,fish=3", [1, 2, 3]),
        ("prior.csv", [1, 2, 3]),
        ("out/fit.nc", loaded.prior[0]),
    ]:
        assert main([*words.split(), "again", "--overwrite", "--prior", prior]) == 0
        assert_allclose(bhmix.load("again/fit.nc").prior.concentration, wanted)
    stated = bhmix.load("again/fit.nc")
    methods = paragraph(stated, Answers(stated.compare("birds.csv", "Group"), None, ()))
    assert "the stated Dirichlet prior" in methods and "hierarchical" not in methods


def test_the_joint_model_draws_the_sources_means(birds_fit, files):
    from numpyro.infer import Predictive

    model = birds_fit.model(files[1][:3], joint=True)
    drawn = Predictive(model, num_samples=2000)(jax.random.key(0))["vertices"]
    error = np.array([[0.8, 1.2], [1, 0.9], [0.7, 1]]) / np.sqrt([[12], [9], [20]])
    assert_allclose(np.std(drawn, axis=0), error, rtol=0.15)


def test_each_way_of_giving_the_sources_is_the_same(files):
    table = pd.read_csv(files[0] / "foods.csv", index_col=0)
    plain = table[["Meand13C", "Meand15N"]].set_axis(["d13C", "d15N"], axis=1)
    given = bhmix.Sources(
        plain,
        sd=table[["SDd15N", "SDd13C"]][::-1],
        n=table["n"].to_dict(),
        concentration=table.filter(like="Conc").reset_index(),
        discrimination=pd.DataFrame([[1, 3], [1, 2], [1, 3]], plain.index, ["δ13C", "δ15N"]),
        discrimination_sd={"d13C": 0.6, "d15N": 0.5},
    )
    assert repr(given) == repr(bhmix.Sources(table, discrimination=files[0] / "added.csv"))
    untidy = (
        MIXSIAR.replace("\n", ",\n").replace("n,\n", "n,\n,‰,‰,‰,‰,,,,\n", 1)
        + "Total"
        + ",1" * 7
        + ","
    )
    (files[0] / "untidy.csv").write_text(untidy, "utf-8")
    assert repr(bhmix.Sources(files[0] / "untidy.csv")) == repr(bhmix.Sources(table))
    rows = pd.concat([THREE - 1, THREE, THREE + 1])
    assert repr(bhmix.Sources(rows)) == repr(bhmix.Sources(THREE, sd=1, n=3))
    with pytest.warns(bhmix.DataWarning, match="pooled over 'Region'"):
        bhmix.Sources(pd.concat([rows.assign(Region=1), rows.assign(Region=2)]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sd": THREE * [1, 0]}, "sd is -25 for the source 'a' and the tracer 'C'"),
        ({"sd": 1, "n": {"a": 3, "b": 0, "c": 2}}, "n is 0 for the source 'b'"),
        ({"concentration": {"C": 0.4, "N": -1}}, "concentration is -1 .* 'N'"),
        ({"sd": THREE[:2].abs()}, "sd lacks the source 'c'"),
        ({"discrimination": THREE[["C"]]}, "discrimination lacks the tracer 'N'"),
        ({"n": 5}, "Give sd too"),
        ({"table": pd.DataFrame({"MeanC": 1, "SDC": 1, "Lake": [1, 2]}, ["a", "a"])}, "by 'Lake'"),
    ],
)
def test_bad_sources_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        bhmix.Sources(**{"table": THREE} | options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prior": {"a": 1, "b": 2}}, "prior lacks 'c'"),
        ({"prior": {"a": 1, "b": 2, "c": 0}}, "'c' the concentration 0"),
        ({"prior": dict.fromkeys("abc", 1), "n_vertices": 4}, "all the vertices to be known"),
        ({"prior": dict.fromkeys("abc", 1), "covariates": np.arange(9)}, "with covariates"),
        ({"known_vertices": bhmix.Sources(THREE, concentration=1), "totals": "free"}, "totals="),
    ],
)
def test_what_cannot_go_together_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        linear(eaten(np.full((9, 3), 1 / 3), THREE), **{"known_vertices": THREE} | options)


def test_a_stated_prior_may_all_but_rule_a_source_out():
    data = eaten(np.tile([0.5, 0.2, 0.3, 0], (12, 1)), SQUARE)
    prior = {"d": 0.01, "a": 2, "b": 1, "c": 1}
    fit = linear(data, known_vertices=SQUARE, vertex_sd=0.8, prior=prior)
    assert_allclose(fit.prior.concentration, [2, 1, 1, 0.01])
    mean, sd, *_ = by_importance(fit.model(data[:2]))
    assert_allclose(fit.proportions[:2], mean, atol=0.3 * sd.max())
    mcmc = MCMC(NUTS(fit.model(data[:2])), num_warmup=300, num_samples=600, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=["diverging"])
    assert mcmc.get_extra_fields()["diverging"].mean() < 0.05
    assert_allclose(mcmc.get_samples()["proportions"].mean(axis=0), mean, atol=0.03)
    assert_allclose(fit.compare(progress=False)["proportion"][0], [0.5, 0.2, 0.3, 0], atol=0.04)
    other = linear(data, known_vertices=SQUARE[::-1], vertex_sd=0.8, prior=fit.prior)
    assert_allclose(other.prior.concentration, [0.01, 1, 1, 2])


def test_dilute_samples_keep_totals_of_1_and_another_unit_is_told():
    rng = np.random.default_rng(0)
    waters = pd.DataFrame([[1, 2, 1.0], [90, 10, 30], [15, 80, 5]], list("abc"), ["Cl", "S", "K"])
    true = rng.dirichlet([30, 1, 1], 30)
    data = true @ waters + rng.normal(0, 0.2, (30, 3))
    fit = linear(data, known_vertices=waters, uncertainty=0.2)
    assert fit.settings["totals"] == "fixed" and not fit.warnings
    assert_allclose(fit.proportions, true, atol=0.02)
    mixed = rng.dirichlet([2] * 3, 30) @ (waters + 20)
    for factor in (1e-3, 3):
        assert "another unit" in linear(factor * mixed, known_vertices=waters + 20).warnings[0]


@pytest.mark.parametrize("n", [4, 40])
def test_a_sample_that_no_mixture_makes_is_named_with_its_tracers(n):
    rng, names = np.random.default_rng(n), ["Fe", "Al", "Mn", "Zn", "Cu", "Ni", "Pb", "Cd"]
    soils = pd.DataFrame(rng.uniform(1, 3, (3, 8)) * np.geomspace(3e4, 0.2, 8), columns=names)
    data = (rng.dirichlet([2] * 3, n) @ soils * rng.normal(1, 0.04, (n, 8))).rename(
        index="s{}".format
    )
    assert not linear(data, known_vertices=soils).warnings
    data.loc["s2", "Pb"] *= 4
    fit = linear(data, known_vertices=soils)
    assert (
        np.flatnonzero(fit.maps["unexplained"]).tolist() == [2] and "'s2' (Pb)" in fit.warnings[0]
    )
    birds = eaten(rng.dirichlet([4] * 3, n), THREE, 0.3)
    birds.loc[1, "N"] = 20
    assert "'1' (N)" in linear(birds, known_vertices=THREE).warnings[0]


def test_a_guessed_detection_limit_is_the_fits_own(tmp_path):
    rng = np.random.default_rng(0)
    ores = pd.DataFrame([[0.1, 3, 4], [10, 3.2, 4.1]], ["clean", "mine"], ["Pb", "Zn", "Cu"])
    values = rng.dirichlet([2, 1], 40) @ ores + rng.normal(0, 0.15, (40, 3))
    data = values.astype(object).mask((values < 1) & (values.columns == "Pb"), "ND")
    unmixer = Unmixer(2, mixing="linear", known_vertices=ores).fit(data)
    unmixer.fit_.save(tmp_path / "fit.nc")
    fit, low, high = bhmix.load(tmp_path / "fit.nc"), values["Pb"].argmin(), values["Pb"].argmax()
    for rows in ([low], [low, high]):
        assert_allclose(
            fit.infer(data.iloc[rows])["proportion"][0], fit.proportions[low], atol=0.005
        )
    assert_allclose(unmixer.transform(data.iloc[[low]])[0], fit.proportions[low], atol=0.005)


def test_tables_of_sd_are_matched_by_name_or_warned_of():
    sd, data = 0 * THREE + [2, 0.2], eaten(np.full((9, 3), 1 / 3), THREE)
    wanted = linear(data, known_vertices=THREE, vertex_sd=sd).maps["sd"]
    renamed = sd[["N", "C"]].add_suffix("_sd")
    assert_allclose(linear(data, known_vertices=THREE, vertex_sd=renamed).maps["sd"], wanted)
    unnamed = sd.set_axis(["one", "two"], axis=1)
    for given in (
        {"vertex_sd": unnamed},
        {"uncertainty": (0 * data + 1).rename(index="x{}".format)},
    ):
        with pytest.warns(bhmix.DataWarning, match="the order was kept"):
            linear(data, known_vertices=THREE, **given)


def test_a_reference_from_another_study_is_weighted_as_counts_are():
    rng = np.random.default_rng(0)
    pure = rng.lognormal(0, 1.5, (1, 300)) * rng.lognormal(0, 1.5, (3, 300))
    given = pure * rng.lognormal(0, 0.2, pure.shape) + rng.exponential(0.5, pure.shape)
    true = rng.dirichlet([1] * 3, 12)
    data = pd.DataFrame(true @ pure * rng.lognormal(0, 0.02, (12, 300)))
    for rows in (slice(None), slice(1)):
        fit = linear(data[rows], known_vertices=pd.DataFrame(given))
        assert "with an error of the sources" in repr(fit)
        assert_allclose(fit.proportions, true[rows], atol=0.07)
        assert covered(fit.maps, true[rows]) > 0.8
        assert any("share a misfit" in each for each in fit.warnings) == (len(data[rows]) > 1)
    exact = linear(data, known_vertices=pd.DataFrame(pure))
    assert not exact.warnings and np.abs(exact.proportions - true).max() < 0.004
