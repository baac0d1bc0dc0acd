"""Columns that were added to the data after the model was built."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from attest._data.frames import as_frame, column
from attest._design.design import Design
from attest.exceptions import DataError

_OWN_FRAME = "Pass the model's own frame with the new columns, in its order and on its index."


def with_columns(design: Design, data: Any) -> Design:
    """Return the same rows with the columns of `data`, which must agree with the model's own."""
    whole, given = design.population, as_frame(data)
    try:
        places = whole.lookup(pd.Series(np.arange(len(given)), given.index), "data", False)
    except DataError:
        raise DataError(f"The rows of data are not those of the model. {_OWN_FRAME}") from None
    rows = given.iloc[places.to_numpy()].set_axis(whole.frame.index)
    responses = [x.response for x in design.spec.parsed().values() if x.response]
    for name in design.columns_of([*responses, *design.spec.factors()]) & set(rows.columns):
        if not _agree(column(rows, name), column(whole.frame, name)):
            raise DataError(
                f"{name} differs between data and the model, so their rows cannot be paired. "
                + _OWN_FRAME
            )
    kept = whole.frame.drop(columns=list(rows.columns), errors="ignore")
    wider = replace(whole, frame=pd.concat([kept, rows], axis=1))
    if not design.observed:
        return wider
    own = wider.frame.iloc[np.flatnonzero(design.used[whole.used])]
    return replace(design, frame=own, observed=replace(design.observed, whole=wider))


def _agree(one: pd.Series, two: pd.Series) -> bool:
    gaps = one.isna().to_numpy()
    if (gaps != two.isna().to_numpy()).any():
        return False
    return bool((one.to_numpy(object)[~gaps] == two.to_numpy(object)[~gaps]).all())
