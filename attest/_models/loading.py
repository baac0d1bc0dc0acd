"""Turn a saved file back into a result."""

from __future__ import annotations

import os
from typing import Any

from attest._analyses.did.data.study import Study
from attest._design.design import Design
from attest._models.cells import study_result
from attest._models.did import DiD
from attest._models.estimands import MODELS
from attest._models.fitting import result
from attest._results.did.findings import StudyFindings
from attest._results.findings import Findings
from attest._storage import opening
from attest.exceptions import DataError


def load(path: str | os.PathLike[str], trusted: bool = False) -> Any:
    """Read a result that `EffectResults.save` or `DiDResults.save` wrote.

    No call runs code from the file. Some, such as ``model.fit_by``, must evaluate its formulas
    again. They do so if those hold only columns, numbers, operators, patsy's functions and
    numpy's elementwise ones, and otherwise raise an error.

    Parameters
    ----------
    path : str or path
    trusted : bool
        Allow any Python in the file's formulas to run.

    Raises
    ------
    DataError
        If the file is damaged, or comes from a newer version of attest.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import attest
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
    >>> result.save(folder / "lalonde.attest")
    >>> attest.load(folder / "lalonde.attest")
    <ATTResults (lik): ATT 1710.73, standard error 664.559>
    """
    if not isinstance(trusted, bool):
        raise DataError(f"trusted must be True or False, not {trusted!r}.")
    data, findings = opening.read(path)
    for part in (data, getattr(data, "population", data)):
        part.spec.scope.trusted = trusted
    if isinstance(data, Study) and isinstance(findings, StudyFindings):
        return study_result(DiD._of(data), findings)
    assert isinstance(data, Design) and isinstance(findings, Findings)
    return result(MODELS[data.estimand]._of(data), findings, {})
