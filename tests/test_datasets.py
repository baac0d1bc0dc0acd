import sys

import numpy as np
import pandas as pd
import pytest
from cases import needs_shared, shared_data

import attest


def test_the_published_means():
    """Dehejia and Wahba (1999): the experiment gives $1,794."""
    data = attest.datasets.load_lalonde("experimental")
    assert data.treat.value_counts().tolist() == [260, 185]
    assert np.diff(data.re78.groupby(data.treat).mean())[0] == pytest.approx(1794, abs=0.5)
    assert set(map(str, data.dtypes)) == {"int64", "float64"}


@needs_shared
@pytest.mark.parametrize(
    ("group", "dollars"), [("cps", 0.005), ("psid", 0.5), ("experimental", 0.005)]
)
def test_lalonde_matches_the_original_files(group, dollars):
    ours = attest.datasets.load_lalonde(group)
    theirs = (
        shared_data("nsw").query("dwincl == 1")
        if group == "experimental"
        else shared_data(f"dw_{group}")
    )
    # The copies are in different orders, so compare each column within cells of the others.
    cells = ["treat", "age", "educ", "black", "hisp", "married", "nodegr", "u74", "u75"]
    for name in ("re74", "re75", "re78"):
        a, b = (x.sort_values([*cells, name])[[*cells, name]] for x in (ours, theirs))
        np.testing.assert_allclose(a, b, atol=dollars, rtol=0)


@needs_shared
def test_nhefs_matches_the_original_file():
    ours = attest.datasets.load_nhefs().drop(columns=["id", "censored", "older"])
    pd.testing.assert_frame_equal(ours, shared_data("nhefs_complete")[ours.columns], rtol=1e-6)


def test_a_missing_package_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "causaldata", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[data\]'"):
        attest.datasets.load_nhefs()
