"""The overall effect that some results have besides their rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from attest._report.facts import Facts
from attest._report.numbers import shared_spec, show

FIGURES = ["estimate", "std_err", "pvalue", "lower", "upper"]


def row(frame: pd.DataFrame | None) -> pd.Series:
    values = np.nan if frame is None else frame[FIGURES].to_numpy()[0]
    return pd.Series(values, FIGURES, name="overall")


def fact(label: str, figures: pd.Series, alpha: float) -> Facts:
    estimate, error, _, lower, upper = figures
    spec = shared_spec([error], [estimate, lower, upper])
    if np.isnan(estimate):
        return [(label, "none, since no row is from treatment on")]
    if np.isnan(error):
        return [(label, f"{show(estimate, spec)}, with no standard error")]
    interval = f"{100 * (1 - alpha):g}% interval {show(lower, spec)} to {show(upper, spec)}"
    return [(label, f"{show(estimate, spec)} (std err {show(error, spec)}), {interval}")]
