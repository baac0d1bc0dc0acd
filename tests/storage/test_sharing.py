"""A file holds no more data than it needs, and nothing in it is run."""

import pickle
import zipfile

import numpy as np
import pytest
from cases import few_refits, quietly, simple_model, simulated

import attest

pytestmark = few_refits
DATA = simulated().assign(address=lambda x: [f"{j} Secret Street" for j in x.index])


def columns(path):
    return set(attest.load(path).model._design.population.frame)


@pytest.mark.parametrize(
    ("options", "used"),
    [
        ({}, set()),
        ({"weights": "w", "groups": "g", "subset": "event == 1"}, {"w", "g"}),
        ({"survey": attest.Survey("w", "kind", "g")}, {"w", "kind", "g"}),
        ({"observed": "t + amount", "calibrate": "a + event"}, {"amount", "event"}),
    ],
)
def test_only_the_columns_in_use_are_written(options, used, tmp_path):
    result = simple_model(DATA.assign(y=DATA.y.mask(DATA.index % 9 == 0)), **options).fit("aipw")
    result.save(path := tmp_path / "fit.attest")
    assert columns(path) == {"y", "t", "a", "b", "c", *used}
    with zipfile.ZipFile(path) as file:
        assert not any(
            b"Secret" in file.read(x) or b"address" in file.read(x) for x in file.namelist()
        )
    assert str(attest.load(path)) == str(result)


def test_other_columns_are_kept_on_request(tmp_path):
    result, path = simple_model(DATA).fit(), tmp_path / "fit.attest"
    result.save(path)
    with pytest.raises(attest.DataError, match=r"no column 'kind'.*save\(path, columns="):
        attest.load(path).model.fit_by("kind")
    result.save(path, columns=["kind"])
    assert attest.load(path).model.fit_by("kind").params.equals(result.model.fit_by("kind").params)
    result.save(path, columns="all")
    assert columns(path) == set(DATA)
    with pytest.raises(attest.DataError, match="no column 'kin'"):
        result.save(path, columns=["kin"])


def test_every_kind_of_result_keeps_only_what_it_uses(tmp_path):
    fit = simple_model(DATA).fit("aipw", "HC0")
    parts = [fit.model.fit_by("kind", "aipw", "HC0"), quietly(fit.effect_model, "c + I(w)")]
    result = attest.stack(dict(enumerate(parts))).bootstrap(2, seed=0, groups="g")
    result.save(path := tmp_path / "fit.attest")
    assert columns(path) == {"y", "t", "a", "b", "c", "kind", "w", "g"}
    with zipfile.ZipFile(path) as file:
        assert not any(b"Secret" in file.read(x) for x in file.namelist())


def test_an_effect_model_predicts_from_a_file_only_with_terms_that_are_safe(tmp_path):
    fit, path = simple_model(DATA).fit("aipw", "HC0"), tmp_path / "fit.attest"
    for formula in ("bs(a, df=4) + np.exp(c)", "a.clip(0)"):
        model = fit.effect_model(formula)
        model.save(path)
        np.testing.assert_allclose(
            attest.load(path, True).predict(DATA[:3]), model.predict(DATA[:3])
        )
    with pytest.raises(attest.DataError, match="trusted=True"):
        attest.load(path).predict(DATA[:3])


CALLS = [
    lambda x: x.model.fit_by("kind", "aipw", "HC0").params,
    lambda x: x.model.trim(0.6).fit("aipw", "HC0").params,
    lambda x: x.sensitivity("c").benchmarks,
]


@pytest.mark.parametrize(
    "term",
    [
        "I(a + (a.to_csv(PATH) is None))",
        "I(a + (np.savetxt(PATH, a) is None))",
        "I(a + (savetxt(PATH, a) is None))",
        "I(a + open(PATH, 'w').write('x'))",
        "I([a for _ in [__import__('pathlib').Path(PATH).touch()]][0])",
        "np.add(a, (lambda: open(PATH, 'w').write('x'))())",
    ],
)
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_no_call_runs_code_from_a_file(term, tmp_path):
    mark, path = tmp_path / "mark", tmp_path / "fit.attest"
    formula = f"y ~ c + {term.replace('PATH', repr(str(mark)))}"
    result = attest.att(formula, "t", DATA, eval_env={"savetxt": np.savetxt}).fit("aipw", "HC0")
    result.save(path, columns=["kind"])
    mark.unlink()
    loaded = attest.load(path)
    for own in (loaded, pickle.loads(pickle.dumps(loaded))):
        for call in CALLS:
            with pytest.raises(attest.DataError, match="trusted=True"):
                call(own)
    assert str(loaded) and str(loaded.effect_model("c")) and str(loaded.model.check())
    loaded.save(tmp_path / "again.attest")
    assert not mark.exists()
    for call in CALLS:
        np.testing.assert_allclose(call(attest.load(path, trusted=True)), call(result), atol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        "I(a**2) + np.log(w) + np.where(a > cutoff, a, -np.pi)",
        "bs(a, df=4) + center(b) + C(event, Treatment(1))",
        "I((a > 0) & ~(kind == 'p')) + Q('b') + exp(a)",
    ],
)
def test_ordinary_terms_need_no_trust(term, tmp_path):
    names = {"cutoff": 0.2, "exp": np.exp, "np": np}
    result = attest.att(f"y ~ c + {term}", "t ~ a", DATA, eval_env=names).fit("aipw", "HC0")
    result.save(tmp_path / "fit.attest", columns=["kind"])
    for call in CALLS:
        np.testing.assert_allclose(
            call(attest.load(tmp_path / "fit.attest")), call(result), atol=1e-12
        )
