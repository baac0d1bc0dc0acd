"""Set any results side by side."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from attest._diagnostics.balance_by_method import BalanceComparison
from attest._diagnostics.balance_table import Balance
from attest._diagnostics.characteristics import read_labels
from attest._diagnostics.table_one import table_one
from attest._messages import choose, fraction, listing, suggestion, warn, whole_number
from attest._report.numbers import shared_spec, show
from attest._report.paper_table import Table
from attest._report.renderer import Grid, Rows
from attest._report.summary import row_labels
from attest._results import table_facts
from attest._results.contrasts import Contrast
from attest._results.description import NOTHING, About
from attest._results.estimates import Estimates
from attest.exceptions import DataError

#: A p-value gets a star for each of these that it is below.
_STARS = (0.01, 0.05, 0.1)
_FIGURES = ["estimate", "std_err", "pvalue", "lower", "upper"]


class _Column(NamedTuple):
    #: The `_FIGURES` of each estimate, by its label.
    figures: pd.DataFrame
    about: About


def table(
    results: Any,
    labels: Any = None,
    *,
    rows: Any = None,
    beneath: str | None = "std_err",
    stars: bool = False,
    alpha: float = 0.05,
    digits: int | None = None,
    facts: Iterable[str] | None = None,
    title: str = "",
) -> Table:
    """Set results side by side, in a table for a paper. Or set a balance as its Table 1.

    Parameters
    ----------
    results : list, dict or Balance
        Any results with estimates, contrasts, t tests or statsmodels results. A dict's keys head
        the columns. A balance gives each group's size, and each variable's mean (SD) or n (%),
        before and after weighting.
    labels : dict, optional
        Names to show, as in ``{"age": "Age in years", "race[1]": "Black", "treated": "Trainees"}``.
        Any that the table has no use for are ignored.
    rows : list or dict, optional
        The estimates to show, in this order. A dict gives them new labels, and estimates that get
        the same label share a row. For a balance, they are its variables.
    beneath : {"std_err", "interval", None}
        What stands beneath each estimate.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01.
    alpha : float
        One less the confidence level.
    digits : int, optional
        The number of decimals. By default it follows the standard errors.
    facts : list of str, optional
        Which of the lower rows to show. By default they are the method, the sizes, the covariance,
        and whatever differs between the columns, such as ``"Weights"`` or ``"Regressors"``.
    title : str

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> fits = {"Trainees": attest.att("re78 ~ age + re75", "treat", data).fit()}
    >>> print(attest.table(fits, rows={"ATT": "Effect"}, facts=["Observations"]))
    =======================
                   Trainees
    -----------------------
    Effect           1711
                    (665)
    -----------------------
    Observations     445
    =======================
    Standard errors in parentheses.
    """
    names = read_labels(labels)
    spec = None if digits is None else f".{whole_number('digits', digits, 0)}f"
    if isinstance(results, Balance | BalanceComparison):
        if (beneath, stars, alpha, facts) != ("std_err", False, 0.05, None):
            raise DataError("A balance has no tests, so leave out beneath, stars, alpha and facts.")
        rows = rows if rows is None else _listed("rows", rows)
        names |= read_labels(rows) if isinstance(rows, Mapping) else {}
        return table_one(*results._table_one(), names, rows, spec, str(title or ""))
    named, alpha = _named(results), fraction("alpha", alpha)
    if beneath is not None:
        choose("value of beneath", beneath, ["std_err", "interval"])
    if not isinstance(stars, bool):
        raise DataError(f"stars must be True or False, not {stars!r}.")
    columns = [_read(result, alpha) for result in named.values()]
    abouts = {heading: column.about for heading, column in zip(named, columns, strict=True)}
    chosen = _chosen(columns, rows, names)
    shown = [_picked(x, chosen, x.about.labels, k) for k, x in zip(named, columns, strict=True)]
    for heading, column, own in zip(named, columns, shown, strict=True):
        if own.empty:
            warn(f"rows leaves out all of {heading}, which has {listing(column.figures.index)}.")
    estimates: Rows = []
    for label in _in_order(shown, chosen if rows is not None else None):
        top, bottom = zip(*(_cells(x, label, beneath, stars, spec) for x in shown), strict=True)
        estimates += [[label, *top], ["", *bottom]] if beneath else [[label, *top]]
    lines = table_facts.lines(
        list(abouts.values()), None if facts is None else _listed("facts", facts)
    )
    cells, too_long = table_facts.shown(lines, abouts)
    notes = _notes(shown, beneath, stars, alpha) + too_long + _remarks(abouts, stars)
    by_name = {k: _picked(x, chosen, {}, k) for k, x in zip(named, columns, strict=True)}
    data = _csv_rows(by_name, chosen if rows is not None else None, beneath, stars)
    data += [[label, "", *values] for label, *values in lines]
    grid = Grid([["", *named]], estimates, cells, "center")
    return Table(str(title or ""), [grid], notes, data, paper=True)


def _csv_rows(
    columns: Mapping[str, pd.DataFrame], asked: Iterable[str] | None, beneath: Any, stars: bool
) -> list[list[Any]]:
    """Give each figure a row, in full precision and under the name that code knows it by."""
    statistics = {"std_err": ["std_err"], "interval": ["lower", "upper"], None: []}[beneath]
    data: list[list[Any]] = [["name", "statistic", *columns]]
    for label in _in_order(list(columns.values()), asked):
        for name in ["estimate", *statistics, *["pvalue"] * stars]:
            values = (float(x[name].get(label, math.nan)) for x in columns.values())
            data.append([label, name, *("" if math.isnan(x) else x for x in values)])
    return data


def _named(results: Any) -> dict[str, Any]:
    if not isinstance(results, Mapping):
        if isinstance(results, pd.Series | pd.DataFrame) or not isinstance(results, Iterable):
            results = [results]
        results = {f"({j})": result for j, result in enumerate(results, 1)}
    named = {str(key): result for key, result in results.items()}
    if not named or len(named) < len(results):
        raise DataError("table needs at least one result, and a different heading for each.")
    return named


def _read(result: Any, alpha: float) -> _Column:
    if isinstance(result, Estimates):
        return _Column(result._paper_rows(alpha).reindex(columns=_FIGURES), result._for_table())
    if isinstance(result, Balance | BalanceComparison):
        raise DataError("A balance makes a table by itself: attest.table(balance).")
    if isinstance(result, Contrast):
        if result._alpha != alpha:
            raise DataError(
                f"The contrast has alpha={result._alpha:g}, and the table alpha={alpha:g}."
            )
        rows = result._rows().reindex(columns=_FIGURES)
        return _Column(rows.set_axis(row_labels(rows)), result._about)
    if getattr(result, "effect", None) is not None and hasattr(result, "sd"):
        return _of_a_test(result, alpha)
    if not all(hasattr(result, name) for name in ("params", "bse", "pvalues", "conf_int")):
        raise DataError(
            f"table takes fitted results with estimates, not {type(result).__name__}. Give it the "
            "result itself, and choose its rows with rows=."
        )
    return _of_statsmodels(result, alpha)


def _of_a_test(test: Any, alpha: float) -> _Column:
    """Read what `t_test` returns."""
    values = np.column_stack(
        [*map(np.ravel, (test.effect, test.sd, test.pvalue)), test.conf_int(alpha)]
    )
    labels = ["test"] if len(values) == 1 else [f"test {j + 1}" for j in range(len(values))]
    return _Column(pd.DataFrame(values, labels, _FIGURES), getattr(test, "_about", NOTHING))


def _of_statsmodels(result: Any, alpha: float) -> _Column:
    if np.ndim(result.params) != 1:
        raise DataError("table takes results with one column of estimates, and this has several.")
    values = np.column_stack([result.params, result.bse, result.pvalues, result.conf_int(alpha)])
    labelled = isinstance(result.params, pd.Series)
    names = result.params.index if labelled else result.model.data.param_names
    outcome = getattr(result.model, "endog_names", "")
    about = NOTHING._replace(
        outcome=listing(outcome) if isinstance(outcome, list) else str(outcome or ""),
        method=type(result.model).__name__,
        sizes={"Observations": int(result.nobs)} if hasattr(result, "nobs") else {},
        cov_type=getattr(result, "cov_type", ""),
    )
    return _Column(pd.DataFrame(values, list(map(str, names)), _FIGURES), about)


def _listed(what: str, value: Any) -> Any:
    if not isinstance(value, Iterable):
        raise DataError(f"{what} must be a list of labels, not {value!r}.")
    return [value] if isinstance(value, str) else value


def _chosen(columns: list[_Column], rows: Any, names: Mapping[str, Any]) -> dict[str, str | None]:
    """Return each estimate that is wanted, with the user's label for it, if it has one."""
    known = dict.fromkeys(name for column in columns for name in column.figures.index)
    listed = known if rows is None else _listed("rows", rows)
    given = {str(x): listed[x] if isinstance(listed, Mapping) else None for x in listed}
    for name in (name for name in given if name not in known):
        raise DataError(
            f"No result has the row {name!r}.{suggestion(name, known)} "
            f"They have {listing(known, 20)}."
        )
    labels = {name: names.get(name if x is None else str(x), x) for name, x in given.items()}
    return {name: None if x is None else str(x) for name, x in labels.items()}


def _picked(
    column: _Column, chosen: Mapping[str, str | None], usual: Mapping[str, str], heading: str
) -> pd.DataFrame:
    """Label the wanted rows as the user asks, or else in the `usual` words."""
    picked = column.figures[column.figures.index.isin(list(chosen))]
    picked = picked.assign(name=picked.index, is_base=picked.index.isin(column.about.bases))
    picked = picked.rename(index=lambda x: usual.get(x, x) if chosen[x] is None else chosen[x])
    if picked.index.has_duplicates:
        raise DataError(f"rows gives two estimates of {heading} the same label.")
    return picked


def _in_order(columns: list[pd.DataFrame], asked: Iterable[str] | None) -> list[str]:
    """Merge the columns' labels: as asked, or else with each column's own order kept."""
    names = {label: name for x in reversed(columns) for label, name in x["name"].items()}
    merged: list[Any] = []
    for own in (list(x.index) for x in columns):
        for j, label in enumerate(own):
            if label not in merged:
                later = [merged.index(x) for x in own[j:] if x in merged]
                merged.insert(later[0] if later else len(merged), label)
    if asked is None:
        return sorted(merged, key=lambda x: {"Overall": 1, "EY1": 2, "EY0": 2}.get(names[x], 0))
    return sorted(merged, key=lambda label: list(asked).index(names[label]))


def _cells(
    figures: pd.DataFrame, label: str, beneath: str | None, stars: bool, spec: str | None
) -> tuple[str, str]:
    if label not in figures.index:
        return "", ""
    if figures.loc[label, "is_base"]:
        return "0" if beneath else "0 (base)", "(base)"
    estimate, error, pvalue, lower, upper = figures.loc[[label], _FIGURES].to_numpy(float)[0]
    if math.isnan(estimate):
        return ".", ""
    spec = spec or _spec(figures, error if error > 0 else (upper - lower) / 4, estimate)
    marks = "*" * sum(pvalue < level for level in _STARS) if stars else ""
    top = show(estimate, spec) + marks
    if beneath == "std_err" and not math.isnan(error) and not math.isinf(upper - lower):
        return top, f"({show(error, spec)})"
    if math.isnan(lower):
        return top, "(.)"
    return top, f"[{show(lower, spec)}, {show(upper, spec)}]"


def _spec(figures: pd.DataFrame, error: float, estimate: float) -> str:
    """Give a column one format, but for an estimate on quite another scale than the rest."""
    errors = figures["std_err"].dropna()
    typical = errors.median() if len(errors) else error
    scale = error if error < typical / 10 or error > typical * 10 else typical
    if not 1e-6 < scale < 1e9:
        return shared_spec([scale], [estimate])
    return f".{max(0, 2 - math.floor(math.log10(scale)) - (scale < 0.1))}f"


def _notes(shown: list[pd.DataFrame], beneath: str | None, stars: bool, alpha: float) -> list[str]:
    figures, notes = pd.concat(shown).query("not is_base"), []
    needs_limits = figures["std_err"].isna() | np.isinf(figures["upper"] - figures["lower"])
    if beneath == "std_err" and figures["std_err"].notna().any():
        notes.append("Standard errors in parentheses.")
    if beneath == "interval" or (beneath and (needs_limits & figures["lower"].notna()).any()):
        notes.append(f"{100 * (1 - alpha):g}% intervals in brackets.")
    if stars:
        notes.append("* p < 0.1, ** p < 0.05, *** p < 0.01.")
    needed = {"std_err": ["std_err", "lower"], "interval": ["lower"], None: ["estimate"]}[beneath]
    if figures[needed].isna().all(axis=1).any():
        notes.append("A dot marks a figure that cannot be estimated.")
    return notes


def _remarks(abouts: Mapping[str, About], stars: bool) -> list[str]:
    """Give the results' own notes once each, after their headings unless all share them."""
    headings: dict[str, list[str]] = {}
    for heading, about in abouts.items():
        texts = list(map(str, about.notes))
        if stars and about.least_pvalue >= min(_STARS):
            texts.append(f"So few replicates can show no p-value below {about.least_pvalue:.3f}.")
        for text in texts:
            headings.setdefault(text, []).append(heading)
    return [
        text if len(own) == len(abouts) else f"{', '.join(own)}: {text}"
        for text, own in headings.items()
    ]
