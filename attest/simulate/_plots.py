"""Box plots of a study's estimates, with a panel for each size or pair of models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from attest._estimators.methods import PLAIN_NAMES
from attest._report import plots
from attest.exceptions import DataError


def box_panels(
    panels: Mapping[str, pd.DataFrame], limits: tuple[float, float] | None, ylabel: str
) -> Any:
    """Draw several sets of boxes on a common axis."""
    n_columns = 3 if len(panels) % 3 == 0 else min(2, len(panels))
    fig = plots.facets(list(panels), n_columns, size=(3.8, 3.7), margin=(1.5, 0))
    limits = limits or plots.box_limits(pd.concat(panels.values(), axis=1), 0)
    for number, (draws, ax) in enumerate(zip(panels.values(), fig.axes, strict=True)):
        own = "" if number % n_columns else ylabel
        plots.boxes(draws.rename(columns=PLAIN_NAMES), 0, limits, own, ax, xlabel="")
    return fig


def error_boxes(errors: pd.DataFrame, limits: tuple[float, float] | None, ax: Any = None) -> Any:
    label = "Estimate less the truth"
    if errors.columns.nlevels == 1:
        return plots.boxes(errors.rename(columns=PLAIN_NAMES), 0, limits, label, ax)
    if ax is not None:
        raise DataError("Several sizes or pairs of models need a figure of their own, so omit ax.")
    return box_panels(by_panel(errors), limits, label)


def by_panel(draws: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Split columns by all levels but the last, which is the method."""
    words = {"ps_model": "PS ", "or_model": "OR ", "truth": "truth ", "n": "n = "}
    prefixes = [words.get(str(name), "") for name in draws.columns.names]
    panels: dict[str, dict[str, pd.Series]] = {}
    for key in draws.columns:
        title = ", ".join(f"{word}{part}" for word, part in zip(prefixes, key[:-1], strict=False))
        panels.setdefault(title, {})[key[-1]] = draws[key]
    return {title: pd.DataFrame(columns) for title, columns in panels.items()}
