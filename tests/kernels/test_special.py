"""The special functions and their stated derivatives, against plain sums and SciPy."""

import math

import jax
import numpy as np
import pytest
from conftest import close
from scipy import special

from lmx.kernels.algebra._gamma import log_gamma, log_rising
from lmx.kernels.algebra._special import damped, slope, softplus, vectorised_log
from lmx.kernels.sampling._random import to_normal


def derivative(function, x, order):
    for _ in range(order):
        function = lambda at, inner=function: slope(inner, at)  # noqa: E731
    with jax.enable_x64():
        return np.asarray(jax.jit(function)(np.asarray(x, float)))


def test_logarithms_keep_their_digits():
    x = np.geomspace(1e-300, 1e300, 601)
    for argument in (x, 1 + x, 1 / (1 + x)):
        close(derivative(vectorised_log, argument, 0), np.log(argument), 1e-15, 0)
    assert np.isnan(derivative(vectorised_log, [-1, 0, np.inf, np.nan], 0)).all()
    close(derivative(lambda t: damped(t, 1.0), x, 0), np.log1p(x), 1e-15, 0)
    close(derivative(softplus, np.linspace(-600, 600, 801), 0), np.logaddexp(np.linspace(-600, 600, 801), 0), 1e-14, 0)
    assert np.isnan(derivative(softplus, [np.nan], 0)).all()


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-13), ("float32", 3e-6)])
def test_the_compiled_normal_quantile_is_scipys(dtype, error):
    tails = np.geomspace(np.finfo(dtype).epsneg, 0.5, 2001)
    u = np.concatenate([tails, 1 - tails, np.linspace(0.001, 0.999, 2001)]).astype(dtype)
    with jax.enable_x64():
        z = jax.jit(to_normal)(u)
    assert z.dtype == dtype
    close(z, special.ndtri(u.astype(float)), 0, error)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_log_gamma_has_the_polygammas_as_derivatives(order):
    x = np.geomspace(1e-3, 1e6, 40)
    close(derivative(log_gamma, x, order), special.polygamma(order - 1, x), 1e-11, 1e-14 * (order == 1))


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_log_rising_has_the_derivatives_of_its_sum(order):
    """Times the step's power, as the derivatives along a logarithm have them."""
    y, step = (each.ravel() for each in np.meshgrid([0.0, 1, 2, 7, 40, 900], [0, *np.geomspace(1e-12, 1e6, 37)]))
    sums = [np.sum((np.arange(count) / (1 + np.arange(count) * s)) ** order) for count, s in zip(y, step, strict=True)]
    expected = (-1) ** (order - 1) * math.factorial(order - 1) * np.array(sums)
    found = derivative(lambda at: log_rising(y, at), step, order)
    close(found * step**order, expected * step**order, 1e-10, 1e-11)
    if order == 1:
        close(found, expected, 1e-8, 1e-8)
