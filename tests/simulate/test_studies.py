"""Monte Carlo studies, the LaLonde protocol, and a few cells of the paper's tables."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from cases import X, few_refits, needs_shared, quietly, says, shared_data, text

import attest
from attest import simulate
from attest.simulate import _paper


def experiment(rng):
    t = np.arange(50) < 25
    return pd.DataFrame({"t": t, "y": t + rng.standard_normal(50)})


def test_monte_carlo_on_a_design_with_known_answers():
    study = simulate.monte_carlo(
        experiment, "y ~ 1", "t ~ 1", truth=1, methods=["or"], reps=400, seed=0
    )
    row = study.table.loc["or"]
    # Two means of 25 standard normals. Coverage is P(|t(48)| < 1.96 sqrt(24 / 25)).
    for name, truth in {"bias": 0, "variance": 0.08, "rmse": 0.08**0.5, "coverage": 0.9392}.items():
        assert abs(row[name] - truth) < 4 * row[f"{name}_mcse"], name
    assert row["bias_mcse"] == pytest.approx((0.08 / 400) ** 0.5, rel=0.15)
    assert row["variance_mcse"] == pytest.approx(0.08 * (2 / 400) ** 0.5, rel=0.3)
    beyond = [int(label.get_text()) for label in study.plot(limits=(-0.3, 0.4)).axes[0].texts]
    errors = study.estimates["or"] - 1
    assert beyond == [(errors < -0.3).sum(), (errors > 0.4).sum()]


def test_monte_carlo_is_the_same_on_any_workers_and_sees_the_callers_functions():
    def square(x):
        return x * x

    arguments = simulate.qin_zhang, {"bent": "y ~ square(x1)", "flat": "y ~ 1"}, "t ~ x1"
    options = {"truth": 2, "methods": ["or", "lik"], "reps": 4, "seed": 1}
    one = simulate.monte_carlo(*arguments, **options)
    two = simulate.monte_carlo(*arguments, n_jobs=2, **options)
    pd.testing.assert_frame_equal(one.table, two.table, check_exact=True)
    assert one.table.index.names == ["or_model", "method"] and len(one.plot().axes) == 2
    assert max(map(len, str(one.summary()).splitlines())) == 80


@few_refits
def test_monte_carlo_counts_failures():
    def sometimes(rng):
        return experiment(rng).assign(z=lambda x: x.t * rng.integers(2))

    with pytest.warns(attest.AttestWarning, match="failed"):
        study = simulate.monte_carlo(
            sometimes, "y ~ 1", "t ~ z", truth=1, methods=["or", "ipw"], reps=20, seed=0
        )
    assert study.table["failures"].tolist() == [0, study.estimates["ipw"].isna().sum()]
    assert 0 < study.table.loc["ipw", "failures"] < 20
    assert says(study, "failed_samples", "ipw", "No comparable controls")
    with pytest.raises(attest.DataError, match=r"Every sample failed.*no column 'x'"):
        simulate.monte_carlo(experiment, "y ~ x", "t ~ 1", truth=1, reps=2)


@pytest.mark.parametrize(
    ("reproduce", "methods", "truth", "n_panels"),
    [
        (
            partial(simulate.qin_zhang_table, 0.1, 150),
            ["or", "aipw", "lik", "lik2", "hir"],
            "linear",
            8,
        ),
        (partial(simulate.kang_schafer_table, 100), ["or", "lik", "hir"], slice(None), 10),
    ],
    ids=["qin_zhang", "kang_schafer"],
)
def test_some_cells_of_the_simulation_tables(reproduce, methods, truth, n_panels, monkeypatch):
    """With few samples, only cells without heavy tails have a usable Monte Carlo error.

    The others get no time here. The examples in the docstrings run them all.
    """

    def study(design, *formulas, reps, **options):
        reps = 2 if "quadratic" in design.args else reps
        return simulate.monte_carlo(design, *formulas, reps=reps, **options)

    monkeypatch.setattr(_paper, "monte_carlo", study)
    published = _paper._published
    monkeypatch.setattr(
        _paper, "_published", lambda *x: published(*x).query(f"method in {methods}")
    )
    paper = reproduce(seed=0)
    table = paper.table.loc[truth]
    assert len(table) >= 20 and table["agree"].all()
    assert max(map(len, str(paper.summary()).splitlines())) == 80
    assert len(paper.plot().axes) == n_panels


@few_refits
@pytest.mark.filterwarnings("ignore::attest.AttestWarning")
def test_the_protocol_equals_its_separate_analyses():
    nsw = attest.datasets.load_lalonde("experimental")
    psid = attest.datasets.load_lalonde("psid").query("treat == 0")
    formulas = f"re78 ~ {X}", f"treat ~ {X}"
    check = simulate.against_experiment(
        *formulas, nsw, psid.drop(columns="treat"), methods=["hir"], reps=40, seed=0
    )
    effect, bias = (
        attest.att(*formulas, pd.concat([nsw[nsw.treat == arm].assign(treat=1), psid])).fit("hir")
        for arm in (1, 0)
    )
    difference = effect.params["ATT"] - bias.params["ATT"]
    expected = [effect.params["ATT"], bias.params["ATT"], difference, difference - 1794.3424]
    assert check.table["estimate"].tolist() == pytest.approx(expected, abs=1e-3)
    # The analyses share their controls, which only a joint bootstrap can see.
    assert check.draws["effect", "hir"].corr(check.draws["bias", "hir"]) > 0.1
    assert len(check.plot().axes) == 3


@needs_shared
@pytest.mark.parametrize(("comparison", "n_cells"), [("psid", 72), ("cps", 59)])
def test_the_lalonde_estimates_are_those_printed(comparison, n_cells):
    paper = quietly(simulate.lalonde_table, shared_data("nsw"), comparison, reps=2, seed=0)
    table = paper.table.query("not flagged")
    assert len(table) == n_cells
    np.testing.assert_allclose(table["estimate"], table["published_estimate"], atol=1, rtol=0)
    assert "886" in text(paper.summary()) and len(paper.plot().axes) == 4


@few_refits
def test_the_lalonde_table_on_the_subsample_is_a_set_of_plain_fits():
    """The paper's sample cannot be shipped, so this checks the protocol and not the print."""
    nsw = attest.datasets.load_lalonde("experimental")
    table = quietly(simulate.lalonde_table, nsw, "cps", reps=2, seed=0).table["estimate"]
    model = attest.att(f"re78 ~ {X}", f"treat ~ {X}", attest.datasets.load_lalonde(), pooled=True)
    effects = table.sort_index()["linear", "linear", "effect"]
    np.testing.assert_allclose(effects, model.compare(list(effects.index)).params, rtol=1e-6)


def test_the_protocol_takes_one_sample_and_one_outcome():
    data = simulate.qin_zhang(600, seed=0)
    trial, comparison = data[:200].copy(), data[200:].query("t == 0")
    trial["t"] = trial.t.mask(trial.index < 5)

    def check(outcome, group=comparison):
        formulas = f"{outcome} ~ x1", "t ~ x1"
        return simulate.against_experiment(
            *formulas, trial, group, methods=["aipw"], reps=2, seed=0
        )

    ratios = check("y").table["estimate"] / check("standardize(y)").table["estimate"]
    assert ratios.tolist() == pytest.approx([pd.concat([trial[5:], comparison]).y.std(ddof=0)] * 4)
    assert says(check("y"), "missing_values", "Experiment", "5 rows")
    with pytest.raises(attest.DataError, match=f"has {data.t[200:].sum()} treated rows"):
        check("y", data[200:])
    with pytest.raises(attest.DataError, match=r"comparison group: .* no column 'x1'"):
        check("y", comparison.drop(columns="x1"))


def test_designs_that_cannot_use_the_generator():
    options = {"truth": 1, "methods": ["or"], "reps": 3}
    with pytest.raises(attest.DataError, match="takes a generator"):
        simulate.monte_carlo(lambda: None, "y ~ 1", "t ~ 1", **options)
    with pytest.warns(attest.AttestWarning, match="same estimates"):
        simulate.monte_carlo(
            lambda rng, seed=0: simulate.qin_zhang(seed=seed), "y ~ 1", "t ~ 1", **options
        )


@few_refits
@pytest.mark.parametrize(
    "design",
    [
        lambda n=200, rng=None: simulate.qin_zhang(n, seed=rng),
        lambda n=200, *, random_state: simulate.qin_zhang(n, seed=random_state),
        lambda n=200, source=None: simulate.qin_zhang(n, seed=source),
        lambda source=None, n=200: simulate.qin_zhang(n, seed=source),
    ],
)
def test_the_generator_finds_its_argument(design):
    def study(design):
        return simulate.monte_carlo(design, "y ~ 1", "t ~ 1", truth=2, reps=3, seed=0).estimates

    assert study(design).equals(study(lambda rng: simulate.qin_zhang(200, seed=rng)))
    with pytest.raises(attest.DataError, match="takes a generator"):
        study(lambda n=200: simulate.qin_zhang(n))


@few_refits
def test_a_study_says_what_was_supplied():
    def said(**options):
        def design(rng):
            return simulate.qin_zhang(200, seed=rng).assign(p=0.7)

        study = simulate.monte_carlo(design, "y ~ x1", "t ~ x2", truth=2, reps=2, seed=0, **options)
        return text(study.summary())

    assert "Propensity: supplied" in said(propensity="p") and "t ~" not in said(propensity="p")
    assert "Predictions: supplied" in said(predictions=("x1", "x2"))
