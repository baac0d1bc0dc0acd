"""Turn a saved file back into a result."""

from __future__ import annotations

import os
from typing import Any

from attest._design.design import Design
from attest._design.did.study import Study
from attest._models.cells import study_result
from attest._models.did import DiD
from attest._models.estimands import MODELS
from attest._models.fitting import result
from attest._results.did.findings import StudyFindings
from attest._results.findings import Findings
from attest._storage import opening


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that `EffectResults.save` or `DiDResults.save` wrote.

    Reading runs no code from the file. ``model.fit_by`` and ``model.trim`` on the loaded
    result do evaluate its formulas, so call those only on files that you trust.

    Parameters
    ----------
    path : str or path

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
    data, findings = opening.read(path)
    if isinstance(data, Study) and isinstance(findings, StudyFindings):
        return study_result(DiD._of(data), findings)
    assert isinstance(data, Design) and isinstance(findings, Findings)
    return result(MODELS[data.estimand]._of(data), findings, {})
