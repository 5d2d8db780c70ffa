"""The special functions and their stated derivatives, against plain sums and SciPy."""

import math

import jax
import numpy as np
import pytest
from conftest import close
from scipy import special

from lmx.kernels.algebra._gamma import log_gamma, log_rising
from lmx.kernels.algebra._special import damped, slope, softplus, vectorised_log


def derivative(function, x, order):
    for _ in range(order):
        function = lambda at, inner=function: slope(inner, at)  # noqa: E731
    with jax.enable_x64():
        return np.asarray(jax.jit(function)(np.asarray(x, float)))


def test_logarithms_keep_their_digits():
    x = np.geomspace(1e-300, 1e300, 601)
    close(derivative(vectorised_log, 1 + x, 0), np.log(1 + x), 1e-15, 0)
    close(derivative(lambda t: damped(t, 1.0), x, 0), np.log1p(x), 1e-15, 0)
    close(derivative(softplus, np.linspace(-600, 600, 801), 0), np.logaddexp(np.linspace(-600, 600, 801), 0), 1e-14, 0)
    assert np.isnan(derivative(softplus, [np.nan], 0)).all()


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
