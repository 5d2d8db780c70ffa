"""Score a batch of candidate models that differ in their fixed terms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..formula._design import Design
from ..formula._encoder import Encoder
from ..formula._structure import with_terms
from ..formula._terms import Term, term_text
from ..kernels._lapack import each_matrix
from ..kernels._least_squares import rank_floor, solve_triangle
from ..models._basis import shifted_triangle
from ..models._fit import Fit
from ..models._lm import LinearFit, gaussian_loglik
from ..models.mixed._fit import MixedFit
from ..resampling._engine import Options
from ..resampling._mixed_folds import refit_variants
from ..runtime._batches import Batched
from ..runtime._devices import home_device
from ..runtime._sizes import bucket


class Score(NamedTuple):
    """A candidate's maximised log-likelihood and rank."""

    loglik: float
    rank: int


def _each_subset(r: Any, masks: Any) -> Any:
    def one(mask: Any) -> Any:
        fit = solve_triangle(r.at[:, :-1].multiply(mask), rank_floor(r[:, :-1]))
        return fit.rss, fit.kept.sum()

    return each_matrix(one, masks)


def _keys(encoder: Encoder) -> list[tuple[str, str]]:
    """Each column's term and name. The name alone may be that of another term's column."""
    terms = [""] * encoder.terms.intercept
    for term, columns in zip(encoder.terms.terms, encoder.slices.values(), strict=True):
        terms += [term_text(term)] * (columns.stop - columns.start)
    return list(zip(terms, encoder.names, strict=True))


class Scorer:
    """`largest` holds every term that a candidate may use. `fit` is by maximum likelihood, on the same rows."""

    def __init__(self, fit: Fit, largest: Design) -> None:
        self.fit, self.largest = fit, largest
        self.pool: dict[tuple[str, str], np.ndarray] = {}

    def __call__(self, candidates: Sequence[Sequence[Term]]) -> list[Score]:
        formulas = [with_terms(self.largest.formula, terms) for terms in candidates]
        if isinstance(self.fit, LinearFit):
            return self._linear([replace(self.largest.fixed, terms=formula.fixed) for formula in formulas])
        designs = [self.largest.with_formula(formula) for formula in formulas]
        if not isinstance(self.fit, MixedFit):
            return [Score(fit.loglik, fit.rank) for fit in map(self.fit._refit, designs)]
        return refit_variants(
            self.fit,
            len(designs),
            lambda position: (designs[position], np.ones(self.largest.n, bool)),
            lambda refit: Score(refit.loglik if refit.converged else -np.inf, refit.regression.basis.rank),
            Options(progress=False),
            width=self.largest.fixed.width + 1,
        )

    def _linear(self, encoders: Sequence[Encoder]) -> list[Score]:
        """Each candidate is a subset of one pool of columns, which is factored once."""
        design, before = self.largest, len(self.pool)
        # A term's columns change with its margins, so the pool grows when a new coding first appears.
        for encoder in [design.fixed, *encoders]:
            if not self.pool.keys() >= set(_keys(encoder)):
                self.pool |= dict(zip(_keys(encoder), encoder.matrix(design.values, design.n).T, strict=True))
        if len(self.pool) > before or not before:
            x, y = np.reshape(list(self.pool.values()), (-1, design.n)).T, design.y - design.offset
            shift, self.width = np.zeros(x.shape[1] + 1), bucket(x.shape[1], 8, steps=4)
            if design.formula.fixed.intercept:
                shift[1:] = np.append(np.median(x[:, 1:], axis=0), y.mean())
            r = shifted_triangle(x, y, design.weights, shift, self.width)
            self.batched = Batched(_each_subset, r, 4.0 * self.width**2, [home_device()], total=32)
        position, masks = {name: j for j, name in enumerate(self.pool)}, np.zeros((len(encoders), self.width))
        for mask, encoder in zip(masks, encoders, strict=True):
            mask[[position[name] for name in _keys(encoder)]] = 1
        return [
            Score(float(gaussian_loglik(rss, design.weights)), int(rank))
            for rss, rank in zip(*self.batched(masks), strict=True)
        ]
