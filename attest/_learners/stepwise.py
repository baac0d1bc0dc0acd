"""Search for the terms that a linear model lacks: rules, hinges, and slopes within groups.

This follows Friedman's (1991) adaptive regression splines, with steps beside the hinges. Each round
multiplies a term that is already known by one more factor. A term's *gain* is the fall in the sum
of squared residuals, over their variance, less a price for its factors and knots.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg, sparse

from attest._learners.terms import Factor, Shape, Term, knots, values
from attest._solve.tape import Array

#: A term enters if its gain is at least this. A knot costs some, and so does a further factor.
ENTRY, KNOT_PRICE, FACTOR_PRICE = 9.0, 3.0, 2.0
MOST_ROUNDS, MOST_FACTORS = 60, 4
#: A term must be other than 0 in so many rows.
FEWEST_ROWS = 10
#: Each round cuts every column into a few bins, and scans all the knots of the likeliest.
COARSE_BINS, SHORTLIST = 5, 4
#: A term is new if the others leave this share of its sum of squares.
NEW = 1e-5

_KNOTTED = Shape.ABOVE, Shape.BELOW, Shape.RISE, Shape.FALL


@dataclass(frozen=True)
class _Fit:
    """Weighted least squares on the columns and some terms. Rows are scaled by root weights."""

    basis: Array
    residuals: Array
    variance: float
    #: What the gain would lose, before prices, without each term.
    worth: Array


class Search:
    """The columns z are always in the model, each with its ridge penalty."""

    def __init__(self, z: Array, y: Array, w: Array, penalties: Array) -> None:
        self._z, self._root, self._penalties = np.asfortranarray(z), np.sqrt(w), penalties
        self._y = (y - np.average(y, weights=w)) * self._root
        self._knots = [knots(x, np.clip(len(y) // 6, 250, 1000)) for x in self._z.T]
        self._fine = [_bins(x, at) for x, at in zip(self._z.T, self._knots, strict=True)]
        coarse = [_bins(x, knots(x, COARSE_BINS)) for x in self._z.T]
        self._coarse = sparse.vstack(coarse).T.toarray().astype(np.float32)
        self._n_coarse = np.array([x.shape[0] for x in coarse])
        self._values = cache(lambda term: values(term, z) * np.sqrt(w))
        self._squares: dict[Term, Array] = {}

    def run(self) -> list[Term]:
        terms: list[Term] = []
        fit = self._fit(terms)
        for _ in range(MOST_ROUNDS):
            if (term := self._next(terms, fit)) is None:
                break
            fit = self._fit(terms := [*terms, term])
            while terms and fit.worth.min() < ENTRY:
                terms.pop(int(fit.worth.argmin()))
                fit = self._fit(terms)
        for term in list(terms):  # each was shaped before the later ones were known
            terms.remove(term)
            fit = self._fit(terms)
            if self._gain(term := self._polish(term, fit), fit) > ENTRY - KNOT_PRICE:
                terms.append(term)
        return terms

    def _fit(self, terms: list[Term]) -> _Fit:
        linear = self._z * self._root[:, None]
        x = np.column_stack([self._root, linear, *map(self._values, terms)])
        gram = x.T @ x
        gram += np.diag(np.r_[self._penalties, np.zeros(len(terms))] + 1e-10 * gram.diagonal())
        whitening = linalg.solve_triangular(linalg.cholesky(gram), np.eye(len(gram)))
        basis = x @ whitening
        along = basis.T @ self._y
        residuals, (n, k) = self._y - basis @ along, x.shape
        variance = max(residuals @ residuals, 1e-10 * self._y @ self._y) / max(n - k, n / 2)
        own = whitening[len(self._penalties) :]
        return _Fit(basis, residuals, variance, (own @ along) ** 2 / np.sum(own**2, 1) / variance)

    def _next(self, terms: list[Term], fit: _Fit) -> Term | None:
        tried = [self._extend(parent, j, fit) for parent, j in self._shortlist(terms, fit)]
        if not (sound := [term for term in tried if self._is_sound(term, fit)]):
            return None
        best = self._polish(max(sound, key=lambda term: self._gain(term, fit)), fit)
        return best if self._gain(best, fit) >= ENTRY else None

    def _parents(self, terms: list[Term]) -> list[Term]:
        """Return what a new factor may multiply: 1, a column, or a term or its near relation."""
        single = [
            (Factor(j, Shape.ABOVE, at[0]) if len(at) == 1 else Factor(j, Shape.LINE),)
            for j, at in enumerate(self._knots)
        ]
        shorter = [term[:i] + term[i + 1 :] for term in terms for i in range(len(term))]
        mirrored = [(*term[:-1], term[-1].mirrored()) for term in terms]
        parents = dict.fromkeys([(), *single, *terms, *shorter, *mirrored])
        return [term for term in parents if len(term) < MOST_FACTORS]

    def _shortlist(self, terms: list[Term], fit: _Fit) -> list[tuple[Term, int]]:
        """Rank each parent and column by a chi-squared test of the residuals in coarse bins."""
        parents = self._parents(terms)
        rows = np.array([self._values(term) for term in parents], dtype=np.float32)
        for term, row in zip(parents, rows, strict=True):
            if term not in self._squares:
                self._squares[term] = row**2 @ self._coarse + 1e-20
        sums = rows * (fit.residuals / np.sqrt(fit.variance)).astype(np.float32) @ self._coarse
        cells = sums**2 / np.array([self._squares[term] for term in parents])
        starts = np.cumsum(self._n_coarse) - self._n_coarse
        excess = np.add.reduceat(cells, starts, axis=1) - self._n_coarse
        excess[0] += FACTOR_PRICE
        best = np.unravel_index(np.argsort(-excess, axis=None)[:SHORTLIST], excess.shape)
        return [(parents[i], int(j)) for i, j in zip(*best, strict=True)]

    def _extend(self, parent: Term, j: int, fit: _Fit) -> Term:
        """Multiply the parent by the best factor of column j. Running sums try every knot."""
        v, x, at = self._values(parent), self._z[:, j], self._knots[j]

        def sides(columns: Array) -> Array:
            """Sum the columns above each knot, and below it."""
            below = np.cumsum(self._fine[j] @ columns, axis=0)
            return np.stack([below[-1] - below[:-1], below[:-1]])

        both = np.column_stack([fit.basis, fit.residuals])
        steps = sides(both * v[:, None])
        hinges = sides(both * (v * x)[:, None]) - at[:, None] * steps
        size, first, second, rows = sides(np.column_stack([v**2, v**2 * x, (v * x) ** 2, v != 0])).T
        knot = at[:, None]
        squares = np.vstack([size.T, (second - 2 * knot * first + knot**2 * size).T])
        products = np.vstack([steps, hinges])
        left = squares - np.einsum("ijk,ijk->ij", products[..., :-1], products[..., :-1])
        usable = (left > NEW * squares) & (np.vstack([rows.T, rows.T]) >= FEWEST_ROWS)
        falls = products[..., -1] ** 2 / np.where(usable, left, np.inf)
        if len(at) == 1:  # with two values, there are only steps
            falls = falls[:2]
        falls[::2] *= 1 + 1e-6  # where both sides fit alike, rounding does not choose
        shape, place = np.unravel_index(falls.argmax(), falls.shape)
        best = Factor(j, _KNOTTED[shape], float(at[place]))
        options = [(*parent, best)] if usable[shape, place] else []
        options += [(*parent, Factor(j, Shape.LINE))] if len(at) > 1 else []
        return max(options, key=lambda term: self._gain(term, fit), default=())

    def _polish(self, term: Term, fit: _Fit) -> Term:
        """Reshape each factor in turn, given the others, or drop it."""
        gain = self._gain(term, fit)
        for factor in term:
            rest = tuple(x for x in term if x is not factor)
            for other in (self._extend(rest, factor.column, fit), rest):
                if (found := self._gain(other, fit)) > gain + 1e-6:
                    term, gain = other, found
        return term

    def _new_part(self, term: Term, fit: _Fit) -> tuple[Array, Array]:
        v = self._values(term)
        return v, v - fit.basis @ (fit.basis.T @ v)

    def _gain(self, term: Term, fit: _Fit) -> float:
        v, new = self._new_part(term, fit)
        if new @ v <= NEW * (v @ v):
            return -np.inf
        n_knots = sum(x.shape is not Shape.LINE and len(self._knots[x.column]) > 1 for x in term)
        price = KNOT_PRICE * n_knots + FACTOR_PRICE * (len(term) - 1)
        return float((v @ fit.residuals) ** 2 / (new @ v) / fit.variance - price)

    def _is_sound(self, term: Term, fit: _Fit) -> bool:
        """Apply a robust score test, which a few wild residuals cannot pass."""
        v, new = self._new_part(term, fit)
        return bool((v @ fit.residuals) ** 2 > ENTRY * np.sum((new * fit.residuals) ** 2))


def _bins(x: Array, at: Array) -> sparse.csr_array:
    """Return the matrix that sums rows within the bins of x."""
    places = np.searchsorted(at, x), np.arange(len(x))
    return sparse.csr_array((np.ones(len(x)), places), shape=(len(at) + 1, len(x)))
