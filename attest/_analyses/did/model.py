"""The model of a difference in differences: two formulas and long data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import pandas as pd

from attest._analyses.did import raw_means
from attest._analyses.did.aggregate import DiDAggregate
from attest._analyses.did.cells import fit_study
from attest._analyses.did.changing_mix import CHANGING_MIX_METHODS
from attest._analyses.did.data.build import Layout, build_study
from attest._analyses.did.data.designs import subgroups_of
from attest._analyses.did.data.study import Study
from attest._analyses.did.entries import cell_name
from attest._analyses.did.overall_effects import DiDComparison, RegressionResults
from attest._analyses.did.regressions import REGRESSIONS, RegressionFit
from attest._analyses.did.results import DiDResults
from attest._analyses.did.variances import read_inference
from attest._analyses.fitting.caveats import announce_rows
from attest._analyses.fitting.model import Labelled
from attest._analyses.fitting.variances import INFERENCE
from attest._data.frames import as_frame, has_index
from attest._design.arguments import make_spec
from attest._design.options import OPTION_NAMES, Options, UnknownArgument, refuse_unknown
from attest._estimators.estimands import ATT
from attest._estimators.methods import METHODS
from attest._formula.scope import namespace
from attest._inference.evaluation import attempt
from attest._inference.variance import Variance
from attest._limits import enough_memory
from attest._messages import choose, count, listing
from attest._notes import announce
from attest._results.result import Result
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import AttestError, DataError

_ARGUMENTS = [
    *("time", "unit", "control", "base", "anticipation", "unbalanced", "weights", "groups"),
    *("overlap", "ps_link", "pooled", "calibrate", "treated", "subset", "missing", "eval_env"),
    *("composition", "survey", "ps_learner", "outcome_learner", "folds", "seed"),
]

#: Those that mean what they do for any model. Here, control is not a level of the treatment.
_OPTIONS = set(_ARGUMENTS) & set(OPTION_NAMES) - {"control"}


class DiD(Labelled):
    """A difference in differences on long data. Also ``attest.did``.

    It takes two periods or many, with treatment starting at one time or at several. A *cohort*
    is those first treated in the same period, and a *cell* is the effect on one cohort in one
    period. A formula is Python code: never take one from an untrusted source.

    Parameters
    ----------
    outcome : str
        ``"y ~ x1 + x2"``, where the regressors are what the trend in y may depend on.
    treatment : str
        ``"g ~ x1 + x2"``, or just ``"g"`` for the same regressors. It may hold the first treated
        period, with 0 or a gap for never; or mark the rows that are treated now; or, with two
        periods, mark the treated group.
    data : DataFrame or dict
        A row for each unit and period.
    time : str or array_like
        The period: numbers, dates, ISO text, pandas periods or ordered categories.
    unit : str or array_like, optional
        Who is observed. Without it, the rows are repeated cross-sections.
    control : {"never", "not_yet"}
        Compare with the never treated, or also with the cohorts that are not yet treated.
    base : {"varying", "universal"}
        Compare each period before treatment with the one before it, or with the last one
        before treatment. The cells from treatment on are the same in both.
    anticipation : number
        How long before its first treated period a unit may already react.
    unbalanced : {"drop", "keep"}
        What to do with units that lack a period. ``"keep"`` treats the periods as
        cross-sections, and clusters by unit.
    weights : str or array_like, optional
        Sampling weights.
    groups : str or array_like, optional
        Clusters of units.
    overlap, ps_link, pooled, calibrate, treated, subset, missing, eval_env
        As in `ATT.from_formula`. They apply within each cell. `pooled` and `calibrate` need a
        balanced panel.
    composition : {"varying", "fixed"}
        For cross-sections, and for an unbalanced panel that is kept: whether the mix of cohorts and
        regressors may change between periods. ``"fixed"`` gives the numbers of R's ``did``, which
        are biased if it does.
    survey, ps_learner, outcome_learner, folds, seed
        As in `ATT.from_formula`. In a panel, a unit lies in one PSU and in one fold.
    **unknown
        Any other keyword is an error.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_castle()
    >>> model = attest.did("l_homicide ~ 1", "adopted", data, time="year", unit="sid")
    >>> model
    <DiD model of l_homicide on adopted: 50 units, 11 periods, 5 cohorts>
    >>> model.fit().aggregate("overall").params.round(3).to_dict()
    {'ATT': 0.11}
    """

    _design: Study
    #: The user's frame, and the position there of each of the study's rows. Files do not keep them.
    _rows_of: tuple[pd.DataFrame, Array] | None = None

    def __init__(
        self,
        outcome: str | tuple[str, str],
        treatment: str,
        data: Any,
        *,
        time: Any,
        unit: Any = None,
        control: str = "never",
        base: str = "varying",
        anticipation: float = 0,
        unbalanced: str = "drop",
        weights: Any = None,
        groups: Any = None,
        overlap: str = "raise",
        ps_link: str = "logit",
        pooled: bool = False,
        calibrate: str | None = None,
        treated: Any = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        composition: str = "varying",
        survey: Any = None,
        ps_learner: Any = None,
        outcome_learner: Any = None,
        folds: int = 5,
        seed: Any = None,
        **unknown: Any,
    ) -> None:
        if others := [name for name in unknown if name in OPTION_NAMES]:
            raise UnknownArgument(f"{others[0]}= is not offered for differences in differences.")
        refuse_unknown(unknown, _ARGUMENTS)
        options = Options(**{name: x for name, x in locals().items() if name in _OPTIONS})
        layout = Layout(time, unit, control, base, anticipation, unbalanced, composition)
        names = namespace(eval_env)
        with enough_memory():
            frame = as_frame(data)
            spec = make_spec(
                ATT, outcome, treatment, frame, options, names, has_index(data), [time, unit]
            )
            study, rows = build_study(spec, frame, options, layout)
        self._start(study)
        self._rows_of = frame.copy(deep=False), rows
        spec.scope.close()
        announce(self._design.notes)

    def fit(
        self,
        method: str = "aipw_ratio",
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **unknown: Any,
    ) -> DiDResults:
        """Estimate the effect on each cohort in each period.

        Parameters
        ----------
        method : str
            For a balanced panel, any of `attest.methods`. Otherwise ``"aipw_ratio"``,
            ``"hir"``, ``"ipw_ratio"`` or ``"or"``; and unless the composition is fixed, ``"lik2"``,
            ``"aipw"`` or ``"ipwra"``.
        cov_type : {"jackknife", "HC0", "cluster", "survey", "placebo"}, optional
            The default is the corrected jackknife. The next two give the numbers of R's ``did``.
            All keep a unit's rows together. ``"placebo"`` is for one treated unit, and assumes that
            it varies as the controls do.
        cov_kwds, use_t, **unknown
            As in `ATT.fit`, except that clusters are given to the model.

        Raises
        ------
        AttestError
            If no cell can be fitted. Otherwise a cell that fails has its reason in the table.
        """
        refuse_unknown(unknown, ["method", "cov_type", "cov_kwds", "use_t"])
        results = self._fitted(
            self._read_method(method), *read_inference(self._design, cov_type, cov_kwds, use_t)
        )
        announce_rows(
            {cell_name(self._design, cell): x.notes for cell, x in results._fit.cells.items()}
        )
        return results

    def _read_method(self, name: Any, others: Sequence[str] = ()) -> str:
        study, name = self._design, "aipw_ratio" if name is None else name
        if choose("method", name, [*METHODS[ATT], *others], "method") not in (
            *study.methods,
            *others,
        ):
            panel = "; or unbalanced='drop'" if study.structure == "unbalanced" else ""
            need = "composition='varying'" if name in CHANGING_MIX_METHODS else "a balanced panel"
            raise DataError(
                f"The method {name!r} needs {need}. Use one of {listing(study.methods)}{panel}."
            )
        return str(name)

    def _fitted(self, name: str, variance: Variance, cov_type: str, use_t: bool) -> DiDResults:
        study = self._design
        return DiDResults(self, fit_study(study, study.methods[name], variance, cov_type, use_t))

    def _overall(self, name: str, inference: tuple[Variance, str, bool]) -> Result:
        if name not in REGRESSIONS:
            return self._fitted(name, *inference).aggregate("overall")
        if inference[1] == "placebo":
            raise DataError("The regressions have no placebo variance.")
        return RegressionResults(self, RegressionFit.of(self._design, name, *inference))

    def _side_by_side(self, rows: pd.Index, fits: Iterable[Callable[[], Result]]) -> DiDComparison:
        outcomes = list(map(attempt, fits))
        if isinstance(outcomes[0], AttestError) and all(
            isinstance(x, AttestError) for x in outcomes
        ):
            if rows.name != "method":
                each = " ".join(f"{key}: {x}" for key, x in zip(rows[:3], outcomes, strict=False))
                raise DataError(f"No level of {rows.name} has an estimate. {each}")
            raise outcomes[0]
        pairs = zip(rows, outcomes, strict=True)
        cells = {key: x._fit.cells.values() for key, x in pairs if isinstance(x, DiDAggregate)}
        announce_rows(
            {key: dict.fromkeys(y for x in own for y in x.notes) for key, own in cells.items()}
        )
        return DiDComparison(self, rows, outcomes)

    def compare(
        self,
        methods: Sequence[str] | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **unknown: Any,
    ) -> DiDComparison:
        """Set the overall effects of several methods side by side.

        Parameters
        ----------
        methods : list of str, optional
            Those of `fit`, and two regressions: ``"twfe"`` for two-way fixed effects, and
            ``"imputation"``. The default is aipw_ratio, ipw_ratio, or and those two. With learners,
            it is aipw_ratio, lik2 and those two, which use the formula.
        cov_type, cov_kwds, use_t, **unknown
            As in `fit`.
        """
        refuse_unknown(unknown, ["methods", *INFERENCE])
        usual = [
            "aipw_ratio",
            *(["lik2"] if self._design.cross_fit else ["ipw_ratio", "or"]),
            *REGRESSIONS,
        ]
        listed = (
            usual
            if methods is None
            else methods
            if pd.api.types.is_list_like(methods)
            else [methods]
        )
        if not (
            names := list(dict.fromkeys(self._read_method(x, list(REGRESSIONS)) for x in listed))
        ):
            raise DataError("Name at least one method.")
        inference = read_inference(self._design, cov_type, cov_kwds, use_t)
        fits = (partial(self._overall, name, inference) for name in names)
        return self._side_by_side(pd.Index(names, name="method"), fits)

    def fit_by(
        self,
        column: Any,
        method: str = "aipw_ratio",
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **unknown: Any,
    ) -> DiDComparison:
        """Estimate the overall effect within each level of a column, with its own controls.

        Parameters
        ----------
        column : str or array_like
            The grouping variable. In a panel, it may not change within a unit.
        method, cov_type, cov_kwds, use_t, **unknown
            As in `fit`.
        """
        refuse_unknown(unknown, ["method", *INFERENCE])
        if self._rows_of is None:
            raise DataError("A saved study does not keep the data's columns. Build the model anew.")
        study, name = self._design, self._read_method(method)
        inference = read_inference(study, cov_type, cov_kwds, use_t)
        levels, codes = subgroups_of(study, *self._rows_of, column)
        parts = (DiD._of(study.within(codes == j)) for j in range(len(levels)))
        return self._side_by_side(levels, (partial(x._overall, name, inference) for x in parts))

    def means(self) -> pd.DataFrame:
        """Return the outcome's raw mean, with a row for each cohort and a column for each period.

        The last row is ``"never"``, or ``"not yet"`` if the last cohort stands in for them.
        Sampling weights count, and the regressors do not.
        """
        return raw_means.means(self._design)

    def plot_means(self, ax: Any = None) -> Any:
        """Draw `means`, on `ax` or a new figure, and return the figure."""
        return raw_means.plot(self._design, ax)

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_rows_of"}

    def __repr__(self) -> str:
        study = self._design
        sizes = [(len(study.first), study.noun), (len(study.periods), "period")]
        sizes.append((len(study.cohorts), "cohort"))
        return (
            f"<DiD model of {study.outcome_name} on {study.treatment_name}: "
            f"{', '.join(count(*size) for size in sizes)}>"
        )


saved("study model", DiD._of)(DiD)
