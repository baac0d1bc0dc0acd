"""What must equal what: `att` on the change, refits by brute force, and the same data recoded."""

import functools

import numpy as np
import pandas as pd
import pytest
from cases import (
    did_model,
    every_method,
    few_refits,
    ignore_overlap,
    kinds,
    quietly,
    staggered,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import attest

pytestmark = ignore_overlap
DATA = staggered()
GAPPY = DATA[np.arange(len(DATA)) % 13 != 0]
STRUCTURES = {
    "panel": (DATA, {}),
    "unbalanced": (GAPPY, {"unbalanced": "keep"}),
    "cross_sections": (DATA, {"unit": None}),
}
every_structure = pytest.mark.parametrize("structure", STRUCTURES)


def numbers(study):
    events = study.aggregate("event")
    parts = [study.params, study.cov_params(), events.params, events.bse, events.overall]
    return np.concatenate([np.ravel(part) for part in parts])


def test_two_by_two_by_hand():
    """The controls change by 1, 2 and 3, and the treated by 5 and 7: 6 - 2 = 4."""
    y = [3, 4, 5, 7, 2, 5, 6, 11, 4, 11]
    data = {"id": np.repeat(range(5), 2), "year": [0, 1] * 5, "d": [0] * 6 + [1] * 4, "y": y}
    study = did_model(data, "y ~ 1", "d").fit(cov_type="HC0")
    assert study.params.tolist() == pytest.approx([4])
    assert study.bse.tolist() == pytest.approx([np.sqrt(2 / 3**2 + 2 / 2**2)])


@few_refits
@every_method
@pytest.mark.parametrize("options", [{}, {"weights": "w", "groups": "g", "ps_link": "probit"}])
def test_two_periods_are_att_on_the_change(method, options):
    two = DATA[DATA["year"].isin([2002, 2003])].assign(d=lambda x: x["first"] == 2003)
    wide = two[two["year"] == 2002].assign(after=two.loc[two["year"] == 2003, "y"].to_numpy())
    terms = "x + cr(z, df=2, constraints='center')"
    plain = attest.att(f"I(after - y) ~ {terms}", "d", wide, **options).fit(method)
    study = did_model(two, f"y ~ {terms}", "d", **options).fit(method)
    assert study.params.iloc[0] == pytest.approx(plain.params["ATT"], rel=1e-10)
    assert study.bse.iloc[0] == pytest.approx(plain.bse["ATT"], rel=1e-9)
    assert study.balance(2003, 2003).table.to_numpy() == pytest.approx(
        plain.balance().table.to_numpy(), abs=1e-9
    )


def test_the_jackknife_of_two_periods_is_that_of_att():
    two = DATA[DATA["year"].isin([2002, 2003])].assign(d=lambda x: x["first"] == 2003)
    wide = two[two["year"] == 2002].assign(after=two.loc[two["year"] == 2003, "y"].to_numpy())
    plain = attest.att("I(after - y) ~ x", "d", wide).fit("lik", "jackknife")
    study = did_model(two, treatment="d").fit("lik", "jackknife")
    assert study.conf_int().to_numpy()[0] == pytest.approx(plain.conf_int().to_numpy()[0])


@few_refits
@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(list(STRUCTURES)), st.integers(-1990, 50))
def test_shuffling_renaming_and_shifting_change_nothing(seed, structure, shift):
    data, options = STRUCTURES[structure]
    options = {**options, "control": "not_yet", "weights": "w"}
    other = data.sample(frac=1, random_state=seed).assign(
        id=lambda x: [f"unit {(7 * j + seed) % 1009}" for j in x["id"]],
        year=lambda x: x["year"] + float(shift),
        first=lambda x: (x["first"] + shift).where(x["first"] > 0),
        y=lambda x: x["y"] + 1000,
    )
    expected = numbers(did_model(data, **options).fit())
    assert numbers(did_model(other, **options).fit()) == pytest.approx(expected, abs=1e-8)


def dates(years):
    return pd.to_datetime(years.where(years > 0).astype("Int64").astype("string"), format="%Y")


SEASONS = pd.CategoricalDtype(["one", "two", "three", "four", "five"], ordered=True)
NAMES = dict(zip(range(2001, 2006), SEASONS.categories, strict=True))
CODINGS = {
    "treated now": {"first": lambda x: x["on"]},
    "yes and no": {"first": lambda x: x["on"].map({0: "No", 1: "Yes"})},
    "booleans": {"first": lambda x: x["on"] == 1},
    "infinity": {"first": lambda x: x["first"].replace(0, np.inf)},
    "far ahead": {"first": lambda x: x["first"].replace(0, 9999)},
    "nullable": {"first": lambda x: x["first"].astype("Int64").replace(0, pd.NA)},
    "text": {"first": lambda x: x["first"].astype(str), "year": lambda x: x["year"].astype(str)},
    "dates": {"first": lambda x: dates(x["first"]), "year": lambda x: dates(x["year"])},
    "earlier dates": {
        "first": lambda x: dates(x["first"]) - pd.Timedelta(days=40),
        "year": lambda x: dates(x["year"]).dt.date,
    },
    "periods": {
        "first": lambda x: dates(x["first"]) + pd.Timedelta(days=40),
        "year": lambda x: dates(x["year"]).dt.to_period("Y"),
    },
    "categories": {
        "first": lambda x: x["first"].map(NAMES),
        "year": lambda x: x["year"].map(NAMES).astype(SEASONS),
    },
    "months in float32": {
        "first": lambda x: (2000 + (x["first"] - 2000) / 12).where(x["first"] > 0),
        "year": lambda x: (2000 + (x["year"] - 2000) / 12).astype("float32"),
    },
}


@functools.cache
def as_first_coded():
    return numbers(did_model(base="universal").fit())


@few_refits
@pytest.mark.parametrize("coding", CODINGS)
def test_recoding_changes_nothing(coding, tmp_path):
    study = did_model(DATA.assign(**CODINGS[coding]), base="universal").fit()
    assert numbers(study) == pytest.approx(as_first_coded(), abs=1e-12)
    study.save(tmp_path / "study.attest")
    loaded = attest.load(tmp_path / "study.attest")
    assert str(loaded.summary()) == str(study.summary())
    assert loaded.table.index.tolist() == study.table.index.tolist()
    assert loaded.balance(*study.table.index[-1]).arms["rows"].tolist() == [
        study.table["n_treated"].iloc[-1],
        study.table["n_control"].iloc[-1],
    ]


@every_structure
@pytest.mark.parametrize("method", ["aipw_ratio", "hir", "ipw_ratio", "or"])
def test_standard_errors_are_finite_differences_in_the_weights(structure, method):
    """Clusters make this quick: the variance is G / (G - 1) times the squared slopes."""
    data, options = STRUCTURES[structure]
    data = data[data["year"] > 2001].assign(g=lambda x: x["id"] % 4)

    def overall(weights):
        model = quietly(did_model, data, weights=weights, groups="g", control="not_yet", **options)
        return model.fit(method, "cluster").aggregate("cohort").overall

    step, slopes = 1e-5, []
    for cluster in range(4):
        up, down = (overall(data["w"] * (1 + x * (data["g"] == cluster))) for x in (step, -step))
        slopes.append((up["estimate"] - down["estimate"]) / (2 * step))
    expected = np.linalg.norm(slopes) * np.sqrt(4 / 3)
    assert overall(data["w"])["std_err"] == pytest.approx(expected, rel=1e-5)


@every_structure
def test_averages_count_only_the_treated_that_a_cell_kept(structure, tmp_path):
    """Dropping units that no control resembles is leaving them out beforehand."""
    data = DATA.assign(rare=1 * ((DATA["first"] == 2003) & (DATA["id"] % 3 > 0)))
    data = data.assign(w=1 + data["id"] % 4)
    options = {**STRUCTURES[structure][1], "weights": "w", "groups": "id"}
    if structure == "unbalanced":  # by a control, so that every treated unit is in every cell
        data = data.drop(data.index[data["first"] == 0][0])
    study = did_model(data, "y ~ x + rare", overlap="drop", **options).fit(cov_type="cluster")
    study.save(tmp_path / "study")
    without = did_model(data, subset="rare == 0", **options).fit(cov_type="cluster")
    factor = [size / (size - 1) for size in (120, data.loc[data["rare"] == 0, "id"].nunique())]
    for result in (study, attest.load(tmp_path / "study")):
        for by in ("event", "cohort", "time", "overall"):
            ours, theirs = (x.aggregate(by).overall for x in (result, without))
            assert ours["estimate"] == pytest.approx(theirs["estimate"], rel=1e-8)
            assert ours["std_err"] ** 2 / factor[0] == pytest.approx(
                theirs["std_err"] ** 2 / factor[1], rel=1e-7
            )
    assert "reduced_cohort" in kinds(study.aggregate("overall"))

    boot = study.aggregate("overall").bootstrap(2, seed=1, scheme="bayesian")
    times, labels = np.zeros(120), study._study.labels[study._study.members]
    ids = data.loc[labels, "id"] if structure == "cross_sections" else labels
    times[ids] = boot._replicates.scheme.draw(0)
    drawn = {**options, "weights": data["w"] * times[data["id"]]}
    refit = (
        did_model(data, subset="rare == 0", **drawn).fit(cov_type="cluster").aggregate("overall")
    )
    assert boot.draws.loc[0].tolist() == pytest.approx(refit.params.tolist(), abs=1e-7)


@every_structure
def test_the_jackknife_leaves_out_each_cluster(structure):
    data, options = STRUCTURES[structure]
    study = did_model(data, groups="g", **options).fit()
    refits = [did_model(data[data["g"] != j], **options).fit(cov_type="HC0") for j in range(20)]
    delta = np.array([study.params - x.params for x in refits])
    for cell, changes in zip(study._fit.cells.values(), delta.T, strict=True):
        ours = cell.factor.d[:, 0] / np.sqrt(1 - cell.shares.max(axis=1))
        assert sorted(ours) == pytest.approx(sorted(changes[abs(changes) > 1e-12]), abs=1e-8)
    # An aggregate combines the cells' changes by the chain rule, which is exact to first order.
    whole = study.aggregate("overall").overall
    delta = np.array([x.aggregate("overall").params.item() - whole["estimate"] for x in refits])
    treated = data["g"][data["on"] == 1].value_counts(normalize=True)
    h = np.maximum(treated, data["g"][data["first"] == 0].value_counts(normalize=True))
    expected = np.linalg.norm(delta * np.sqrt(1 - h.fillna(1 / 20).sort_index()))
    assert whole["std_err"] == pytest.approx(expected, rel=0.03)


@few_refits
@pytest.mark.parametrize("structure", ["panel", "unbalanced"])
def test_a_replicate_is_a_fit_to_the_units_that_were_drawn(structure):
    data, options = STRUCTURES[structure]
    options = {**options, "weights": "w", "control": "not_yet"}
    study = did_model(data, **options).fit()
    boot = study.bootstrap(3, seed=5)
    times = np.zeros(120, dtype=int)
    times[study._study.members] = boot._replicates.scheme.draw(2)
    parts = [data[data["id"].isin(study._study.labels[times > j])] for j in range(times.max())]
    drawn = pd.concat([x.assign(id=x["id"] + 1000 * j) for j, x in enumerate(parts)])
    refit = did_model(drawn, **options).fit()
    assert boot.draws.loc[2].tolist() == pytest.approx(refit.params.tolist(), abs=1e-7)
    for by in ("event", "cohort", "time", "overall"):
        expected = refit.aggregate(by).params.tolist()
        assert boot.aggregate(by).draws.loc[2].tolist() == pytest.approx(expected, abs=1e-7)


def test_the_bootstrap_agrees_with_the_sandwich_and_with_itself():
    study = did_model(staggered(300), groups="id").fit()
    events = study.aggregate("event", min_event=0)
    boot = events.bootstrap(199, seed=1, scheme="bayesian")
    assert boot.bse.tolist() == pytest.approx(events.bse.tolist(), rel=0.2)
    for kind in ("percentile", "bca", "studentized"):
        limits = boot.conf_int(kind=kind).to_numpy()
        assert np.abs(limits - events.conf_int().to_numpy()).max() < 0.6 * events.bse.max()
    again = study.bootstrap(9, seed=1, scheme="bayesian", n_jobs=2).aggregate("event", min_event=0)
    pd.testing.assert_frame_equal(again.draws, boot.draws.iloc[:9])


def test_a_band_for_independent_subgroups_is_sidaks():
    data = DATA.assign(part=DATA["id"] % 3)
    groups = attest.att("y ~ x", "on", data).fit_by("part", "aipw")
    band, expected = groups.conf_int(0.1, simultaneous=True), groups.conf_int(1 - 0.9 ** (1 / 3))
    assert ((band - expected).abs().max(axis=1) < 0.01 * groups.bse).all()
    assert not band.equals(groups.conf_int(0.1, simultaneous=True, seed=1))
