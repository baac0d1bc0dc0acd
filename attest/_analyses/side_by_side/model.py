"""A model that can be fitted by any of several methods, or within subgroups."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, TypeVar

from attest._analyses.fitting.methods import read_method, to_compare
from attest._analyses.fitting.model import Labelled
from attest._analyses.fitting.result import MethodResult
from attest._analyses.fitting.variances import INFERENCE, read_use_t, read_variance
from attest._analyses.side_by_side.comparison import Comparison, compare
from attest._analyses.side_by_side.dividing import fit_by
from attest._analyses.side_by_side.subgroups import SubgroupResults
from attest._design.design import Design
from attest._design.options import refuse_unknown
from attest._design.restriction import check_unchanged
from attest._estimators.methods import Method
from attest._inference.variance import Variance
from attest._notes import Note, announce
from attest._report.facts import Facts
from attest._solve.tape import Array
from attest.exceptions import AttestError

R = TypeVar("R", bound=MethodResult)
M = TypeVar("M", bound="MethodModel")


class MethodModel(Labelled, ABC, Generic[R]):
    """An analysis says how to fit some methods, and then has `fit`, `compare` and `fit_by`.

    What it *finds* by one method is a record that can be saved, with its `design` and `notes`.
    """

    _design: Design
    #: For a comparison's summary, the columns to show in place of the effective sizes.
    _shown: ClassVar[dict[str, tuple[str, str]]] = {}

    @abstractmethod
    def _attempt(self, methods: Sequence[Method], variance: Variance, use_t: bool) -> list[Any]:
        """Return what each method finds, or the `AttestError` that says why it finds nothing."""

    @abstractmethod
    def _result(self, found: Any) -> R:
        """Make the result that a user holds."""

    @abstractmethod
    def _narrowed(self: M, narrow: Callable[[Design], Design]) -> M:
        """Return the model on fewer rows, to which `narrow` takes each of its designs."""

    @abstractmethod
    def _facts(self, methods: Sequence[Method], parts: Sequence[R] = ()) -> Facts:
        """Describe the models that these methods use, and the rows, or just those of `parts`."""

    @abstractmethod
    def _closing_notes(
        self, methods: Sequence[Method], variance: Variance, meaning: str = ""
    ) -> list[Note]:
        """List the notes on the data, and then how to read a result."""

    @property
    def _designs(self) -> list[Design]:
        """The designs that have formulas of their own."""
        return [self._design]

    def _size_columns(self, sizes: Array) -> dict[str, Array]:
        """Name some subgroups' sizes, which have a row for each of the design's arms."""
        return {self._design.words.column("n", arm): sizes[arm] for arm in (1, 0)}

    def _check_divisible(self) -> None:
        """Raise if it cannot be fitted within subgroups."""
        for design in self._designs:
            check_unchanged(design)

    def _read_method(self, name: Any) -> Method:
        return read_method(self._design, name)

    def _to_compare(self, names: Any) -> list[Method]:
        return to_compare(self._design, names)

    def _found(self, method: Method, variance: Variance, use_t: bool) -> Any:
        (found,) = self._attempt([method], variance, use_t)
        if isinstance(found, AttestError):
            raise found
        return found

    def _inference(
        self, methods: Sequence[Method], cov_type: Any, cov_kwds: Any, use_t: Any
    ) -> tuple[Variance, bool]:
        variance = read_variance(self._design.population, cov_type, cov_kwds)
        return variance, read_use_t(variance, use_t)

    def fit(
        self,
        method: Any = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **unknown: Any,
    ) -> R:
        """Fit the model by one method.

        Parameters
        ----------
        method : str or Matching, optional
            One of `attest.methods`. The default is ``"lik"``, or ``"lik2"`` with supplied
            or learned values. An average effect also takes ``"psmatch"``, ``"nnmatch"`` or an
            `attest.Matching`, which have Abadie and Imbens' standard error.
        cov_type : {"jackknife", "HC0", "cluster", "survey"}, optional
            The default is the corrected jackknife, which leaves out rows, clusters or PSUs; under
            replicate weights, it is their own variance. The other three are the large-sample
            formulas of other programs, and give their numbers.
        cov_kwds : dict, optional
            ``"groups"`` gives clusters, as a column name or an array. ``"refits"`` is the most
            units that the jackknife refits: a number, ``"all"``, or by default ``"auto"``.
        use_t : bool, optional
            Whether to use the t distribution. By default the jackknife and surveys do. The
            others then have one degree of freedom less than the rows or clusters.
        **unknown
            Any other keyword is an error.

        Raises
        ------
        OverlapError
            If some target rows have no comparable rows in the other arm.
        ConvergenceError
            If a stage's equations cannot be solved.
        """
        refuse_unknown(unknown, ["method", *INFERENCE])
        chosen = self._read_method(method)
        found = self._found(chosen, *self._inference([chosen], cov_type, cov_kwds, use_t))
        announce(found.notes)
        return self._result(found)

    def compare(
        self,
        methods: Sequence[Any] | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **unknown: Any,
    ) -> Comparison:
        """Fit the model by several methods, and their shared stages once.

        Parameters
        ----------
        methods : list of str, optional
            Methods as in `fit`, and ``"raw"`` for the unadjusted difference. The
            default is raw, or, ipw_ratio, aipw, hir, reg, lik and lik2, less any that this
            model cannot serve. With learners it is raw and the five methods that take them.
        cov_type, cov_kwds, use_t, **unknown
            As in `fit`.
        """
        refuse_unknown(unknown, ["methods", *INFERENCE])
        chosen = self._to_compare(methods)
        return compare(self, chosen, *self._inference(chosen, cov_type, cov_kwds, use_t))

    def fit_by(
        self,
        column: Any,
        method: Any = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **unknown: Any,
    ) -> SubgroupResults:
        """Fit the whole model afresh within each level of a column.

        Parameters
        ----------
        column : str, list of str or array_like
            The grouping variable, or several. It may be among the regressors.
        method, cov_type, cov_kwds, use_t, **unknown
            As in `fit`.
        """
        refuse_unknown(unknown, ["method", *INFERENCE])
        chosen = self._read_method(method)
        return fit_by(self, column, chosen, *self._inference([chosen], cov_type, cov_kwds, use_t))
