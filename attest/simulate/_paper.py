"""The result tables of Shu and Tan's paper, computed afresh beside the published figures."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from attest import datasets
from attest._data.frames import as_frame, column
from attest._inference.workers import entropy
from attest._messages import choose
from attest._notes import Note
from attest._report.facts import Facts
from attest._report.printable import Printable
from attest._report.summary import Panel, Summary
from attest.exceptions import DataError
from attest.simulate._designs import kang_schafer, mccaffrey, qin_zhang
from attest.simulate._experiment import against_experiment
from attest.simulate._monte_carlo import MonteCarloResults, monte_carlo
from attest.simulate._plots import box_panels, by_panel, error_boxes

_QIN_ZHANG = {"linear": "x1 + x2", "quadratic": "I(x1**2) + I(x2**2)"}
_Z = "z1 + z2 + z3 + z4"
_KANG_SCHAFER = {"z2": f"{_Z} + z1:z2", "z": _Z, "x": "x1 + x2 + x3 + x4"}
_LINEAR = "age + educ + black + hisp + married + nodegr + re74 + re75 + u74 + u75"
_LALONDE = {
    "linear": _LINEAR,
    "quadratic": f"{_LINEAR} + I(age**2) + I(educ**2) + I(re74**2) + I(re75**2)",
}


def _published(name: str, levels: list[str]) -> pd.DataFrame:
    """Read a printed table: ``first`` and ``second`` figure and ``flagged``, for each cell."""
    text = resources.files(__package__).joinpath("published.txt").read_text(encoding="utf-8")
    header, *lines = text.split(f"[{name}]\n")[1].split("\n\n")[0].strip().splitlines()
    cells = {}
    for line in lines:
        labels, figures = (part.split() for part in line.split("|"))
        for method, cell in zip(header.split("|")[1].split(), figures, strict=True):
            if cell != "-":
                cells[(*labels, method)] = [*map(float, cell.rstrip("*").split("/")), "*" in cell]
    index = pd.MultiIndex.from_tuples(list(cells), names=[*levels, "method"])
    return pd.DataFrame(list(cells.values()), index, ["first", "second", "flagged"])


class PaperTable(Printable):
    """One of the paper's tables, with attest's figures beside the published ones.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each cell: our two figures, the published two, whether they ``agree``, and
        whether the published cell is ``flagged`` as one that is known not to reproduce.

    Examples
    --------
    >>> import attest
    >>> paper = attest.simulate.qin_zhang_table(0.2, reps=3, seed=1)
    >>> paper.table.iloc[0, :4].astype(float).round(2).to_dict()
    {'bias': -0.13, 'variance': 0.01, 'published_bias': 0.01, 'published_variance': 0.02}
    """

    def __init__(
        self,
        title: str,
        table: pd.DataFrame,
        spec: str,
        facts: Facts,
        notes: list[Note],
        plot: Callable[[Any], Any],
    ) -> None:
        self.table, self._title, self._spec, self._plot = table, title, spec, plot
        clean = table[~table["flagged"]]
        agreement = f"{clean['agree'].sum()} of {len(clean)} cells"
        if flagged := len(table) - len(clean):
            agreement += f", apart from {flagged} known not to reproduce"
        self._facts, self._notes = [*facts, ("Agreement", agreement)], notes

    def summary(self) -> Summary:
        """Return the table in the paper's layout, with a column for each method."""
        methods, labels, rows = list(self.table.index.unique("method")), [], []
        above = ""
        for title, figures in by_panel(self.table.iloc[:, :4].T).items():
            outer, inner = title.rsplit(", ", 1) if title[:2] == "PS" else title.split(", ", 1)
            headings, above = [outer] * (outer != above) + [f" {inner}"], outer
            first, second = figures.index[:2]
            labels += [*headings, f"   {first}", "     paper", f"   {second}", "     paper"]
            order = [*headings, first, f"published_{first}", second, f"published_{second}"]
            rows.append(figures.reindex(order, columns=methods))
        frame = pd.concat(rows).set_axis(labels)
        groups = [methods] if len(methods) <= 7 else [methods[:5], methods[5:]]
        panels = [Panel({x: (x, self._spec) for x in group}, gap="") for group in groups]
        return Summary(self._title, self._facts, frame, panels, self._notes)

    def plot(self, limits: tuple[float, float] | None = None) -> Any:
        """Draw the paper's box plots, on an axis with these limits, and return the figure."""
        return self._plot(limits)

    def __repr__(self) -> str:
        return f"<PaperTable: {self._title}; see .table and .summary()>"


def _beside(ours: pd.DataFrame, published: pd.DataFrame) -> pd.DataFrame:
    first, second = ours.columns[:2]
    printed = published.rename(
        columns={"first": f"published_{first}", "second": f"published_{second}"}
    )
    ours = ours.reindex(published.index)
    return pd.concat([ours.iloc[:, :2], printed, ours.iloc[:, 2:]], axis=1)


def _simulation_table(
    title: str,
    studies: dict[str, MonteCarloResults],
    published: pd.DataFrame,
    spread: str,
    published_reps: int,
    on_the_paper: str,
) -> PaperTable:
    level = published.index.names[:1]
    ours = pd.concat({key: x.table for key, x in studies.items()}, names=level)
    errors = pd.concat({k: x._errors for k, x in studies.items()}, axis=1, names=level)
    ours["sd"] = np.sqrt(ours["variance"])
    ours["sd_mcse"] = ours["variance_mcse"] / (2 * ours["sd"])
    table = _beside(ours[["bias", spread, "bias_mcse", f"{spread}_mcse", "failures"]], published)
    # The published figures have Monte Carlo error too.
    inflation = np.sqrt(1 + len(errors) / published_reps)
    for name in ("bias", spread):
        difference = table[name] - table[f"published_{name}"]
        table[f"{name}_z"] = difference / (inflation * table[f"{name}_mcse"])
    table["agree"] = (table[["bias_z", f"{spread}_z"]].abs() <= 4).all(axis=1)
    seed = next(iter(studies.values())).seed
    facts = [("Samples", f"{len(errors):,}, each with 1,000 rows; seed {seed}")]
    rule = (
        "A cell agrees if both its figures are within four Monte Carlo standard errors of the "
        "difference. PS and OR name the regressors of the propensity and outcome models."
    )
    notes = [Note("definition", rule), Note("published_figures", on_the_paper)]
    notes += [note for study in studies.values() for note in study._notes]
    return PaperTable(title, table, ".4f", facts, notes, partial(error_boxes, errors[table.index]))


def _formulas(left: str, sets: dict[str, str], names: Any) -> dict[str, str]:
    return {name: f"{left} ~ {sets[name]}" for name in names}


def _study_of(
    published: pd.DataFrame, reps: int, seed: Any, n_jobs: int | None
) -> Callable[..., MonteCarloResults]:
    """Return `monte_carlo` for a published table's methods, with one seed for all its designs."""
    methods, seed = list(published.index.unique("method")), entropy(seed)
    return partial(monte_carlo, methods=methods, reps=reps, seed=seed, alpha=None, n_jobs=n_jobs)


def qin_zhang_table(
    selection: float = 0.2, reps: int = 1000, seed: Any = None, n_jobs: int | None = 1
) -> PaperTable:
    """Reproduce one of the three tables on the `qin_zhang` design.

    Parameters
    ----------
    selection : {0.1, 0.2, 0.5}
    reps, seed, n_jobs
        As in `monte_carlo`. The default number of samples is the paper's.

    Examples
    --------
    >>> import attest
    >>> paper = attest.simulate.qin_zhang_table(0.5, reps=3, seed=1)
    >>> print(paper.table["published_variance"].iloc[0])
    0.028
    """
    if selection not in (0.1, 0.2, 0.5):
        raise DataError(f"The paper has tables for selection 0.1, 0.2 and 0.5, not {selection!r}.")
    published = _published(f"qin_zhang {selection}", ["truth", "ps_model", "or_model"])
    study = _study_of(published, reps, seed, n_jobs)
    formulas = _formulas("y", _QIN_ZHANG, _QIN_ZHANG), _formulas("t", _QIN_ZHANG, _QIN_ZHANG)
    studies = {
        truth: study(partial(qin_zhang, 1000, selection, truth), *formulas, truth=2)
        for truth in _QIN_ZHANG
    }
    text = (
        "The paper took its figures for el and ast from other papers. Ours is a reconstruction "
        "of el, and does not give those variances."
    )
    if selection == 0.2:
        text += " The variance 0.0261 of ast is a misprint of 0.0216."
    title = f"Qin-Zhang design, selection {selection}"
    return _simulation_table(title, studies, published, "variance", 1000, text)


def kang_schafer_table(reps: int = 5000, seed: Any = None, n_jobs: int | None = 1) -> PaperTable:
    """Reproduce the table on the `kang_schafer` and `mccaffrey` designs.

    Parameters
    ----------
    reps, seed, n_jobs
        As in `monte_carlo`. The default number of samples is the paper's.

    Examples
    --------
    >>> import attest
    >>> paper = attest.simulate.kang_schafer_table(reps=3, seed=1)  # too few to agree
    >>> paper.table[["sd", "published_sd"]].iloc[0].round(2).to_dict()
    {'sd': 0.04, 'published_sd': 0.08}
    """
    published = _published("kang_schafer", ["design", "ps_model", "or_model"])
    study = _study_of(published, reps, seed, n_jobs)
    scores = _formulas("t", _KANG_SCHAFER, ["z", "x"])
    studies = {
        name: study(partial(design, 1000), _formulas("y", _KANG_SCHAFER, models), scores, truth=0)
        for name, design, models in (
            ("kang_schafer", kang_schafer, ["z", "x"]),
            ("mccaffrey", mccaffrey, ["z2", "z", "x"]),
        )
    }
    text = "The paper calls its second figures variances, but they are standard deviations."
    title = "Kang-Schafer and McCaffrey designs"
    return _simulation_table(title, studies, published, "sd", 5000, text)


def lalonde_table(
    nsw: Any, comparison: str = "psid", reps: int = 500, seed: Any = None, n_jobs: int | None = 1
) -> PaperTable:
    """Reproduce one of the two tables on LaLonde's data.

    Parameters
    ----------
    nsw : DataFrame
        LaLonde's original sample of 722 men, both arms, with the columns of
        `attest.datasets.load_lalonde`; ``u74`` and ``u75`` may be absent. The manual says
        where to get it. Any other sample runs, but gives other figures.
    comparison : {"psid", "cps"}
    reps, seed, n_jobs
        As in `against_experiment`. The default number of replicates is the paper's.

    Examples
    --------
    >>> import attest
    >>> subsample = attest.datasets.load_lalonde("experimental")
    >>> paper = attest.simulate.lalonde_table(subsample, "cps", reps=2, seed=1)
    >>> paper.table[["estimate", "published_estimate"]].iloc[0].round().to_dict()
    {'estimate': 1066.0, 'published_estimate': -800.0}
    """
    choose("comparison", comparison, ["psid", "cps"])
    levels = ["ps_model", "or_model", "quantity"]
    published = _published(f"lalonde {comparison}", levels)
    nsw = as_frame(nsw)
    seed = entropy(seed)
    for year in (74, 75):
        earnings = column(nsw, f"re{year}")
        nsw[f"u{year}"] = (earnings == 0).astype(float).where(earnings.notna())
    controls = datasets.load_lalonde(comparison).query("treat == 0")
    checks = {
        (f, g): against_experiment(
            f"re78 ~ {_LALONDE[g]}",
            f"treat ~ {_LALONDE[f]}",
            nsw,
            controls,
            methods=list(published.index.unique("method")),
            components=0.3 if comparison == "psid" else None,
            reps=reps,
            seed=seed,
            n_jobs=n_jobs,
            pooled=True,
        )
        for f in _LALONDE
        for g in _LALONDE
    }
    table = _beside(pd.concat({k: x.table for k, x in checks.items()}, names=levels[:2]), published)
    close = (table["estimate"] - table["published_estimate"]).abs() <= 1
    table["agree"] = close & ((table["std_err"] / table["published_std_err"] - 1).abs() <= 0.15)

    estimate, error = checks["linear", "linear"].benchmark
    failed = max(check.n_failed for check in checks.values())
    facts = [
        ("Experiment", f"{estimate:.0f} (std err {error:.0f}); the paper has 886 (488)"),
        ("Bootstrap", f"{reps:,} replicates, with at most {failed} failed in a panel; seed {seed}"),
    ]
    notes = _lalonde_notes(comparison, len(nsw))
    errors = {key: x.draws["difference"] - estimate for key, x in checks.items()}
    panels = by_panel(pd.concat(errors, axis=1, names=levels[:2]))
    plot = partial(box_panels, panels, ylabel="Difference less the experiment's")
    title = f"LaLonde's data, {comparison.upper()} comparison group"
    return PaperTable(title, table, ".0f", facts, notes, plot)


def _lalonde_notes(comparison: str, n_men: int) -> list[Note]:
    rule = "A cell agrees if its estimate is within a dollar, and its standard error within 15%."
    text = "The outcome model is pooled, and the paper's LIK2 is lik2_onestep. "
    if comparison == "psid":
        text += "Each set of regressors is replaced by its leading principal components."
    else:
        text += "Thirteen published figures sit in the wrong row or column."
    notes = [Note("definition", rule), Note("published_figures", text)]
    if n_men != 722:
        text = f"This sample has {n_men:,} men, not the paper's 722, so figures differ."
        notes.append(Note("other_sample", text))
    return notes
