"""The model of a difference in differences: two formulas and long data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from attest._analyses.did.cells import fit_study
from attest._analyses.did.data.build import Layout, build_study
from attest._analyses.did.data.study import Study
from attest._analyses.did.entries import cell_name
from attest._analyses.did.results import DiDResults
from attest._analyses.fitting.caveats import announce_rows
from attest._analyses.fitting.model import Labelled
from attest._analyses.fitting.variances import choose_variance, read_keywords, read_use_t
from attest._data.frames import as_frame, has_index
from attest._design.arguments import make_spec, read_rows
from attest._design.options import OPTION_NAMES, Options, UnknownArgument, refuse_unknown
from attest._estimators.estimands import ATT
from attest._estimators.methods import METHODS
from attest._formula.scope import namespace
from attest._inference.variance import Sandwich, Variance
from attest._limits import enough_memory
from attest._messages import choose, count, listing
from attest._notes import announce
from attest._storage.codec import saved
from attest.exceptions import DataError

_ARGUMENTS = [
    *("time", "unit", "control", "base", "anticipation", "unbalanced", "weights", "groups"),
    *("overlap", "ps_link", "pooled", "calibrate", "treated", "subset", "missing", "eval_env"),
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
        **unknown: Any,
    ) -> None:
        if others := [name for name in unknown if name in OPTION_NAMES]:
            raise UnknownArgument(f"{others[0]}= is not offered for differences in differences.")
        refuse_unknown(unknown, _ARGUMENTS)
        if isinstance(missing, str) and missing == "indicator":
            raise DataError("missing='indicator' is not offered for differences in differences.")
        options = Options(**{name: x for name, x in locals().items() if name in _OPTIONS})
        layout = Layout(time, unit, control, base, anticipation, unbalanced)
        names = namespace(eval_env)
        with enough_memory():
            frame = as_frame(data)
            spec = make_spec(
                ATT, outcome, treatment, frame, options, names, has_index(data), [time, unit]
            )
            self._start(build_study(spec, frame, read_rows(spec, frame, options), layout))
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
            ``"hir"``, ``"ipw_ratio"`` or ``"or"``.
        cov_type : {"jackknife", "HC0", "cluster"}, optional
            The default is the corrected jackknife. The other two give the numbers of R's ``did``.
            All keep a unit's rows together.
        cov_kwds, use_t, **unknown
            As in `ATT.fit`, except that clusters are given to the model.

        Raises
        ------
        AttestError
            If no cell can be fitted. Otherwise a cell that fails has its reason in the table.
        """
        refuse_unknown(unknown, ["method", "cov_type", "cov_kwds", "use_t"])
        study, name = self._design, "aipw_ratio" if method is None else method
        if choose("method", name, METHODS[ATT], "method") not in study.methods:
            panel = "; or unbalanced='drop'" if study.structure == "unbalanced" else ""
            raise DataError(
                f"The method {name!r} needs a balanced panel. Use one of "
                f"{listing(study.methods)}{panel}."
            )
        variance, cov_type = _read_variance(study, cov_type, cov_kwds)
        found = fit_study(
            study, study.methods[name], variance, cov_type, read_use_t(variance, use_t)
        )
        announce_rows({cell_name(study, cell): x.notes for cell, x in found.cells.items()})
        return DiDResults(self, found)

    def __repr__(self) -> str:
        study = self._design
        sizes = [(len(study.first), study.noun), (len(study.periods), "period")]
        sizes.append((len(study.cohorts), "cohort"))
        return (
            f"<DiD model of {study.outcome_name} on {study.treatment_name}: "
            f"{', '.join(count(*size) for size in sizes)}>"
        )


saved("study model", DiD._of)(DiD)


def _read_variance(study: Study, cov_type: Any, cov_kwds: Any) -> tuple[Variance, str]:
    """Return the variance over the study's members, and its name for the user."""
    keywords = read_keywords(cov_kwds)
    if keywords.get("groups") is not None or (cov_type == "cluster" and not study.groups):
        raise DataError("Give the clusters to attest.did, as groups=.")
    asked = choose_variance(study.groups, cov_type, keywords)
    variance = replace(asked, clusters=study.clusters(grouped=asked.clusters is not None))
    if isinstance(variance, Sandwich):  # every cell takes the factor of the whole study
        size = asked.clusters and asked.clusters.size
        variance = replace(variance, correction=size / (size - 1) if size else 1.0)
    return variance, asked.cov_type
