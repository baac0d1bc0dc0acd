"""The average effects, each as a model."""

from __future__ import annotations

from attest._analyses.average.model import TreatmentModel
from attest._estimators import estimands
from attest._storage.codec import saved


class ATT(TreatmentModel):
    """A model for the average treatment effect on the treated, from arrays.

    Most users will want `attest.att`, which takes formulas.

    Parameters
    ----------
    endog : array_like
        The outcome.
    treatment : array_like
        The treatment, with two levels.
    exog_outcome : array_like or tuple
        The outcome regressors, with a constant, or a pair (controls, treated).
    exog_treatment : array_like
        The propensity regressors, with a constant.
    **options
        As in `from_formula`. ``calibrate`` is then an array with a constant.

    Examples
    --------
    >>> import numpy as np
    >>> import attest
    >>> x = np.column_stack([np.ones(10), [0, 0, 0, 0, 1, 1, 0, 1, 1, 1]])
    >>> t = [0, 0, 0, 0, 0, 0, 1, 1, 1, 1]
    >>> y = [1, 2, 3, 2, 5, 7, 4, 9, 8, 10]
    >>> attest.ATT(y, t, x, x).fit()
    <ATTResults (lik): ATT 2.75, standard error 0.972272>
    """

    _estimand = estimands.ATT


class ATE(TreatmentModel):
    """A model for the average treatment effect in the whole population, from arrays.

    Most users will want `attest.ate`, which takes formulas. The arguments and the methods
    are those of `ATT`.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_nhefs()
    >>> attest.ate("wt82_71 ~ age + wt71", "qsmk ~ age + wt71", data).fit()
    <ATEResults (lik): ATE 3.2735, standard error 0.456671>
    """

    _estimand = estimands.ATE


class ATU(TreatmentModel):
    """A model for the average treatment effect on the untreated, from arrays.

    Most users will want `attest.atu`, which takes formulas. The arguments and the methods
    are those of `ATT`.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_nhefs()
    >>> attest.atu("wt82_71 ~ age + wt71", "qsmk ~ age + wt71", data).fit()
    <ATUResults (lik): ATU 3.27284, standard error 0.483377>
    """

    _estimand = estimands.ATU


class ATO(TreatmentModel):
    """A model for the average treatment effect in the overlap population, from arrays.

    Each row counts by how likely it was to get either treatment, so poor overlap does no harm. Most
    users will want `attest.ato`, which takes formulas. The arguments are those of `ATT`. The
    methods are ``"aipw_ratio"``, which is the default, and ``"ipw_ratio"``.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_nhefs()
    >>> attest.ato("wt82_71 ~ age + wt71", "qsmk ~ age + wt71", data).fit()
    <ATOResults (aipw_ratio): ATO 3.27938, standard error 0.470247>
    """

    _estimand = estimands.ATO


MODELS = {model._estimand: model for model in (ATT, ATE, ATU, ATO)}
saved("model", lambda design: MODELS[design.estimand]._of(design))(TreatmentModel)
