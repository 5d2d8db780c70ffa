"""Models as pure JAX functions, for your own `jit`, `vmap` and `grad`.

Values are in the data's units, in the order of a fit's `coef` and `varcomp`. They need JAX's doubles.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd

from ._errors import LmxError, check_count, check_flag, listing
from .kernels.algebra._arrays import varying_together
from .kernels.algebra._settings import kernel_settings
from .kernels.algebra._types import Array
from .kernels.lasso._implicit import Coefficients, implicit_lasso, implicit_ridge
from .models.correlations._errors import ErrorRequest
from .models.families._named import family_named, given_sides
from .models.families._normal import LEAST_SQUARES
from .models.functional._form import Fitted, Form
from .models.functional._likelihood import likelihood
from .models.functional._model import FunctionalModel, model_for, of_fit, of_model
from .models.functional._search import fitted

__all__ = [
    "Coefficients",
    "Fitted",
    "FunctionalModel",
    "fit",
    "lasso",
    "loglik",
    "model",
    "restricted_loglik",
    "ridge",
    "sample",
]


def model(
    formula: Any,
    data: Any = None,
    family: Any = None,
    link: str | None = None,
    reml: bool = True,
    weights: Any = None,
    correlation: Any = None,
    variance: Any = None,
    *,
    nodes: int = 1,
    zero: str | None = None,
    hurdle: str | None = None,
    dispersion: str | None = None,
    contrasts: Any = None,
    offset: Any = None,
    functions: Any = None,
    subset: Any = None,
) -> FunctionalModel:
    """Make a model for the other functions. This one runs on the host, and searches for no optimum.

    Parameters
    ----------
    formula : str or Fit
        An R formula. Or a fit, with no other argument: searches then begin at its estimates.
    data : table
        Rows with a missing value are dropped, and the model's `index` lists the others.
    family, link : str, optional
        As for `glm` and `glmer`.
    reml : bool
        Whether `fit` estimates a normal model's variances by REML.
    weights : str or array, optional
        Precisions, or a binomial row's trials.
    correlation, variance : optional
        An error structure, as for `gls` and `lmer`.
    nodes, zero, hurdle, dispersion : optional
        As for `glmer`.
    contrasts, offset, functions, subset : optional
        As for `lm`.

    Returns
    -------
    FunctionalModel
        A pytree with `y`, `index`, `coef_names` and `varcomp_names`.

    Raises
    ------
    LmxError
        For a penalised path or a robust fit, and for whatever the fitting function would refuse.

    Examples
    --------
    >>> lmx.functional.model("Yield ~ 1 + (1 | Batch)", lmx.datasets.load("Dyestuff")).varcomp_names
    ['sd(Intercept|Batch)', 'sigma']
    """
    options = {"weights": weights, "contrasts": contrasts, "offset": offset, "functions": functions, "subset": subset}
    reml, nodes = check_flag("reml", reml), check_count("nodes", nodes)
    sides = given_sides(zero, hurdle, dispersion)
    with jax.core.eval_context():  # so that it may be called under a trace
        if isinstance(formula, str):
            chosen = family_named(LEAST_SQUARES.name if family is None else family, link)
            return of_model(
                model_for(formula, data, chosen, sides, reml, ErrorRequest.of(correlation, variance), nodes, **options)
            )
        others = data, family, link, correlation, variance, *options.values(), *sides.values()
        if any(other is not None for other in others) or not reml or nodes > 1:
            raise LmxError("A fit brings its own data and options. Change them with lmx.update, or give a formula.")
        return of_fit(formula)


def _doubles(values: Any, argument: str, shape: tuple[int, ...] | None, labels: Any = None) -> Array:
    """An argument as an array. Labelled input is matched by label."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise LmxError(
            "lmx.functional needs doubles. Call it, and any jit around it, under `with jax.enable_x64():`, "
            'or first run jax.config.update("jax_enable_x64", True).'
        )
    if isinstance(values, pd.Series) and labels is not None and not values.index.equals(pd.Index(labels)):
        if not values.index.is_unique or not pd.Index(labels).isin(values.index).all():
            raise LmxError(f"{argument} needs one value for each of the labels {listing(labels, 5)}.")
        if argument != "y" and len(values) > len(labels):
            raise LmxError(f"{argument} names {listing(values.index.difference(labels))}, which the model lacks.")
        values = values.loc[list(labels)]
    array = jnp.asarray(values.to_numpy(float) if isinstance(values, pd.Series | pd.DataFrame) else values, jnp.float64)
    if shape is not None and array.shape != shape:
        raise LmxError(f"{argument} must have the shape {shape}, not {array.shape}. For several, use jax.vmap.")
    return array


def _checked(model: Any, **arguments: Any) -> list[Array]:
    if not isinstance(model, FunctionalModel):
        raise LmxError(f"The first argument must come from lmx.functional.model, not be a {type(model).__name__}.")
    labels = {"y": model.index, "coef": model.coef_names, "varcomp": model.varcomp_names}
    return [_doubles(values, name, (len(labels[name]),), labels[name]) for name, values in arguments.items()]


@functools.partial(jax.jit, static_argnums=0)
@kernel_settings()
def _compiled(function: Callable[..., Any], model: FunctionalModel, *arguments: Any) -> Any:
    return function(model.form, varying_together(model.arrays, arguments), *varying_together(arguments))


def loglik(model: FunctionalModel, y: Any, coef: Any, varcomp: Any) -> Array:
    """Evaluate the log-likelihood, with every constant. For a generalised mixed model it is Laplace's.

    Parameters
    ----------
    model : FunctionalModel
        From `model`.
    y : array
        A response like `model.y`.
    coef, varcomp : array
        In the order of `model.coef_names` and `model.varcomp_names`.

    Returns
    -------
    array
        A number, with exact first and second derivatives. It is NaN at impossible values.
    """
    arguments = _checked(model, y=y, coef=coef, varcomp=varcomp)
    return _compiled(likelihood, model, *arguments)


def restricted_loglik(model: FunctionalModel, y: Any, varcomp: Any) -> Array:
    """Evaluate the restricted log-likelihood of a normal model, which REML maximises.

    Parameters
    ----------
    model : FunctionalModel
        From `model`.
    y : array
        A response like `model.y`.
    varcomp : array
        In the order of `model.varcomp_names`.

    Returns
    -------
    array
        A number, with exact first and second derivatives. It is NaN at impossible values.
    """
    y, varcomp = _checked(model, y=y, varcomp=varcomp)
    return _compiled(likelihood, model, y, None, varcomp)


def fit(model: FunctionalModel, y: Any) -> Fitted:
    """Fit the model to a response. Under `vmap`, all responses are searched side by side.

    Parameters
    ----------
    model : FunctionalModel
        From `model`.
    y : array
        A response like `model.y`.

    Returns
    -------
    Fitted
        `coef varcomp se loglik converged`, with first derivatives along `y`. Check `converged`: nothing can warn.

    Examples
    --------
    >>> import jax
    >>> F = lmx.functional
    >>> model = F.model("Yield ~ 1 + (1 | Batch)", lmx.datasets.load("Dyestuff"))
    >>> with jax.enable_x64():
    ...     print(F.fit(model, model.y).varcomp.round(1))
    [42.  49.5]
    """
    return _compiled(fitted, model, *_checked(model, y=y))


def sample(model: FunctionalModel, key: Array, coef: Any, varcomp: Any) -> Array:
    """Draw one response, with new random effects.

    Parameters
    ----------
    model : FunctionalModel
        From `model`.
    key : array
        One of `jax.random`'s.
    coef, varcomp : array
        In the order of `model.coef_names` and `model.varcomp_names`.

    Returns
    -------
    array
        Like `model.y`. It is NaN at impossible values.
    """
    return _compiled(Form.sample, model, key, *_checked(model, coef=coef, varcomp=varcomp))


def _regression(x: Any, y: Any, weights: Any) -> tuple[Array, Array, Array]:
    labels, x = x.index if isinstance(x, pd.DataFrame) else None, _doubles(x, "x", None)
    if x.ndim != 2 or not x.size:
        raise LmxError(f"x must be a matrix of rows by columns, not of the shape {x.shape}.")
    weights = jnp.ones(len(x)) if weights is None else _doubles(weights, "weights", (len(x),), labels)
    return x, _doubles(y, "y", (len(x),), labels), weights


def lasso(x: Any, y: Any, penalty: Any, l1_ratio: Any = 1, weights: Any = None) -> Coefficients:
    """Solve the lasso or the elastic net at one penalty, with an intercept. Nothing is standardised.

    Parameters
    ----------
    x : array [n, p]
        The predictors.
    y : array [n]
        The response.
    penalty, l1_ratio : float
        λ and a in RSS / 2n + λ (a ‖β‖₁ + (1 − a) ‖β‖² / 2), as for `lmx.lasso`.
    weights : array [n], optional
        The rows' weights. Zeros leave rows out, as a fold does.

    Returns
    -------
    Coefficients
        `intercept coef`, differentiable in every argument. They are NaN if one is impossible, or the solver fails.
    """
    x, y, weights = _regression(x, y, weights)
    return implicit_lasso(x, y, _doubles(penalty, "penalty", ()), _doubles(l1_ratio, "l1_ratio", ()), weights)


def ridge(x: Any, y: Any, penalty: Any, weights: Any = None) -> Coefficients:
    """Solve ridge regression at one penalty, with an intercept. Nothing is standardised.

    Parameters
    ----------
    x : array [n, p]
        The predictors.
    y : array [n]
        The response.
    penalty : float
        λ in RSS + λ ‖β‖², as for `lmx.ridge`.
    weights : array [n], optional
        The rows' weights. Zeros leave rows out, as a fold does.

    Returns
    -------
    Coefficients
        `intercept coef`, differentiable in every argument. They are NaN if one is impossible.
    """
    x, y, weights = _regression(x, y, weights)
    return implicit_ridge(x, y, _doubles(penalty, "penalty", ()), weights)
