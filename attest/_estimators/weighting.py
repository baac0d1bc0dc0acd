"""The first stages that need no outcome: the propensity score and the entropy weights."""

from __future__ import annotations

from functools import partial

import numpy as np

from attest._estimators.glms import GlmSolver, Nuisance
from attest._estimators.sample import Sample, Support
from attest._estimators.scores import Score, fixed_score, model_score, propensity_stage
from attest._estimators.target import Target
from attest._messages import count
from attest._notes import Note
from attest._solve.calibration import EXPONENTIAL, calibrate
from attest._solve.columns import Columns
from attest._solve.failures import Unbalanceable
from attest._solve.glm import GlmFit, fit_glm
from attest._solve.links import LOGIT
from attest._solve.stage import Stage
from attest._solve.statistic import Memo
from attest._solve.tape import Value, exp, plain
from attest._solve.trace import requires


class Weighting(Support, Memo):
    """The rows of a sample that count at all, and the weights that carry each arm to the target.

    It never reads the outcome, so any number of outcomes can share it.

    Parameters
    ----------
    sample : Sample
    times : array or Var
        How many times each row counts. Rows that count zero times are left out.
    solver : GlmSolver, optional
    borrow : bool
        As in `RowWeights`.
    """

    def __init__(
        self, sample: Sample, times: Value, solver: GlmSolver | None = None, borrow: bool = False
    ) -> None:
        Memo.__init__(self)
        self.solver, self._borrow = solver or GlmSolver(), borrow
        n_control, counts = sample.n_control, plain(times)
        present = counts != 0
        counts = counts if counts.dtype.kind == "i" else present
        #: The rows in each arm, counting a resampled row as often as it was drawn.
        self.sizes = int(counts[:n_control].sum()), int(counts[n_control:].sum())
        #: The positions in the sample of the rows that are here, or None for all.
        self.kept = None if present.all() else present.nonzero()[0]
        if self.kept is not None:
            n_control = int(self.kept.searchsorted(n_control))
        Support.__init__(self, self.take(sample.w) * self.take(times), n_control, sample.estimand)
        for arm, size in zip(self.arms, self.sizes, strict=True):
            requires(times, arm, min(size, len(sample.f) + 1))
        self._f, self._link, self._score = self.columns(sample.f), sample.link, sample.score
        self.notes: dict[Nuisance, list[Note]] = {}

    def take(self, x: Value) -> Value:
        """Restrict a vector, if there is one, from the sample to the rows that are here."""
        return x if x is None or self.kept is None else x[self.kept]

    def columns(self, z: Columns) -> Columns:
        """Restrict regressors likewise. Models with the same ones share a copy and its basis."""
        if z not in self.computed:
            self.computed[z] = z.take(self.kept, self._borrow)
        return self.computed[z]

    def propensity_model(self) -> GlmFit:
        """Fit T on f. Unlike `propensity`, this allows treated rows to be separated."""

        def fit() -> GlmFit:
            stage, family = propensity_stage(self, self._f, self._link)
            return self.solver.fit(Nuisance.PROPENSITY, stage, family)

        return self.once(GlmFit, fit)

    @property
    def propensity(self) -> Score:
        return self.once(Nuisance.PROPENSITY, self._propensity)

    def _propensity(self) -> Score:
        if self._score is not None:
            score = fixed_score(self, self.take(self._score))
        else:
            score = model_score(self, self._f, self._link, self.propensity_model())
        name = f"{self.words.score} score"
        self.notes[Nuisance.PROPENSITY] = zero_weight_notes(name, self, score.rows)
        return score

    @property
    def propensity_weights(self) -> Value:
        """v = P(the target | x) / P(the row's own arm | x): T + o for the ATT."""
        return self.propensity.weights

    @property
    def entropy_weights(self) -> Value:
        """r, from `entropy_balance` in each arm that is reweighted, and 1 in any other."""
        return self.once(Nuisance.ENTROPY_WEIGHTS, self._entropy_weights)

    def _entropy_weights(self) -> Value:
        try:
            return self._balance_arms(self)
        except Unbalanceable:
            # Controls unlike any treated row put the target on the edge of what the
            # weights can reach. The logit finds them, and the limit gives them 0.
            logit = fit_glm(*propensity_stage(self, self._f, LOGIT))
            rows = model_score(self, self._f, LOGIT, logit).rows
            if rows is self:
                raise
        self.notes[Nuisance.ENTROPY_WEIGHTS] = zero_weight_notes("balancing model", self, rows)
        return self._balance_arms(rows)

    def _balance_arms(self, rows: Support) -> Value:
        f = self._f.take(rows.positions)
        return rows.by_arm(lambda arm: tilt(rows, f, arm, rows.target))

    def entropy_balance(self, arm: int, target: Target) -> Value:
        """Return r = exp(b'f) for one arm's rows, which gives it the target's sums of f."""
        return self.once((arm, target), partial(tilt, self, self._f, arm, target))


def tilt(rows: Support, f: Columns, arm: int, target: Target) -> Value:
    """Return the weights exp(b'f) that give one arm the target's sums of f."""
    own, start = rows.arms[arm], np.zeros(len(f))
    start[0] = np.log(plain(rows.w)[own].sum() / plain(target.size))
    stage = Stage(f"balancing of the {rows.words.group[arm]}", EXPONENTIAL, f, rows.w[own])
    return exp(-calibrate(stage, own, target.w, start, target.regressors(f)))


def zero_weight_notes(model: str, before: Support, after: Support) -> list[Note]:
    """Tell of any rows that a model has left out, because they are unlike all the target's."""
    if after.size == before.size:
        return []
    if before.estimand.tilted:
        return [outside_the_overlap(before.size - after.size)]
    arm, words = before.arm_of(0), before.words
    text = (
        f"The {model} separates {count(before.size - after.size, words.row[arm])} from all the "
        f"{words.group[1 - arm]}. Such {words.rows[arm]} have a score of {arm} and get no weight."
    )
    return [Note("zero_weights", text)]


def outside_the_overlap(size: int) -> Note:
    text = f"No weight goes to {count(size, 'row')} that some arm has no rows like."
    return Note("zero_weights", text)
