"""The propensity score p, and the paper's augmented score a."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from attest._estimators.sample import Support
from attest._solve.columns import Columns
from attest._solve.failures import CertainTreatment, Separated
from attest._solve.families import Family, binomial
from attest._solve.glm import GlmFit, fit_glm
from attest._solve.links import LOGIT, Link
from attest._solve.newton import Equation
from attest._solve.stage import Stage
from attest._solve.tape import Array, Value, apply, exp, plain, record
from attest.exceptions import OverlapError


@dataclass(frozen=True)
class Score:
    """A probability of treatment, on the rows that remain: the others have exactly 0."""

    rows: Support
    link: Link
    index: Value

    @cached_property
    def p(self) -> Value:
        return apply(self.index, self.link.mean, self.link.density)

    @cached_property
    def q(self) -> Value:
        """1 - p, accurate also where p is nearly 1."""
        return record(
            self.link.complement(plain(self.index)),
            (self.p, np.negative),
            again=(self.link.complement, self.index),
        )

    @property
    def log_odds(self) -> Value:
        if self.link.name == LOGIT.name:
            return self.index
        return apply(self.index, self.link.log_odds, self.link.rho)

    @cached_property
    def weights(self) -> Value:
        """P(the target | x) / P(the row's own arm | x), for every row of the whole sample.

        That is the odds of the other arm, plus 1 if the row's own arm is in the target too. For
        overlap weights it is the probability of the other arm.
        """
        rows, log_odds = self.rows, self.log_odds
        if rows.estimand.tilted:
            return rows.by_arm(lambda arm: (self.p, self.q)[arm][rows.arms[arm]])

        def of(arm: int) -> Value:
            own = log_odds[rows.arms[arm]]
            odds = exp(own if arm == rows.arm_of(0) else -own)
            return odds + 1 if arm in rows.estimand.targets else odds

        return rows.by_arm(of)

    @cached_property
    def rho(self) -> Value:
        return apply(self.index, self.link.rho, self.link.rho_slope)


def propensity_stage(rows: Support, f: Columns, link: Link) -> tuple[Stage, Family]:
    """Write down the likelihood equations of T given f."""
    family, name = binomial(link), f"{rows.words.score} model"
    return Stage(name, family.equation, f, rows.w, rows.treatment), family


def model_score(rows: Support, f: Columns, link: Link, fitted: GlmFit) -> Score:
    """Turn a propensity fit into a score, or raise if target rows are separated."""
    index = f.times(fitted.coef)
    if rows.exchanged:
        link, index = link.mirrored(), -index
    return _on_common_support(f"{rows.words.score} model", rows, link, index, fitted)


def fixed_score(rows: Support, p: Array) -> Score:
    """Wrap scores from elsewhere."""
    if (certain := np.isin(p, rows.estimand.needing_overlap)).any():
        raise CertainTreatment(np.flatnonzero(certain))
    index = np.log(p) - np.log1p(-p)
    return _on_common_support(
        "fitted score", rows, LOGIT, -index if rows.exchanged else index, GlmFit(None)
    )


def augment(score: Score, z: Columns, link: Link, offset: Value, scale: Value = None) -> Score:
    """Solve S[(T - a) z] = 0 for a = link(offset + scale * z'b).

    A treated row whose score is 0 has an offset of minus infinity. It keeps a = 0,
    but still counts in S[T z], as it would with any tiny score. Leaving it out of
    that sum would change the population, and lose double robustness.
    """
    rows, name = score.rows, "augmented score"
    stage = Stage(name, Equation(link.residual), z, rows.w, rows.t, offset, scale)
    fitted = fit_glm(stage, binomial(link))
    return _on_common_support(name, rows, link, stage.index(fitted.coef), fitted)


def _on_common_support(name: str, rows: Support, link: Link, index: Value, fitted: GlmFit) -> Score:
    """Drop the controls whose score is 0, by separation or by underflow."""
    score = Score(rows, link, index)
    if rows.estimand.tilted:
        return _in_the_overlap(name, score, fitted.separated)
    if fitted.limit is None and link.mean(plain(index).min()) > 0:
        return score
    zero = plain(score.p) == 0
    zero[rows.target.rows] = False
    if fitted.limit and fitted.separated is not None:
        lost = np.zeros(rows.size)
        lost[rows.target.rows] = fitted.separated[rows.target.rows]
        if lost.any():
            raise Separated(name, np.flatnonzero(rows.widen(lost)), fitted.limit.columns)
        zero |= fitted.separated
    if not zero.any():
        return score
    if zero[rows.control].all():
        arm = rows.arm_of(0)
        raise OverlapError(
            f"The {name} is {arm} for every {rows.words.row[arm]}, so none is comparable."
        )
    rows, stay = rows.without(zero)
    return Score(rows, link, index[stay])


def _in_the_overlap(name: str, score: Score, separated: Array | None) -> Score:
    """Drop the rows that either arm has to itself."""
    rows, p = score.rows, plain(score.p)
    apart = np.zeros(rows.size, dtype=bool) if separated is None else separated
    if any((apart | (p == arm))[own].all() for arm, own in enumerate(rows.arms)):
        raise OverlapError(
            f"The {name} tells the arms apart in every row, so there is no overlap to average over."
        )
    if separated is None:
        return score
    rows, stay = rows.without(separated)
    return Score(rows, score.link, score.index[stay])
