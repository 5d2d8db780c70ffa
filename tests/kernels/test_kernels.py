import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import close
from jax.extend.random import threefry_2x32

import lmx
from lmx import kernels
from lmx.kernels.algebra._index import Index, members_of
from lmx.kernels.sampling._random import uniforms


@pytest.fixture(autouse=True)
def doubles():
    with jax.enable_x64():
        yield


def test_least_squares_under_jit_vmap_and_grad():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(12, 3)), rng.normal(size=(5, 12))
    aliased = np.c_[x[:, :2], x[:, 0] - x[:, 1], x[:, 2]]
    fits = jax.jit(jax.vmap(kernels.least_squares, in_axes=(None, 0)))(aliased, y)
    close(fits.coef[:, [0, 1, 3]], np.linalg.lstsq(x, y.T)[0].T)
    assert not fits.kept[:, 2].any()
    hat = x @ np.linalg.pinv(x)
    close(jax.grad(lambda y: kernels.least_squares(x, y).rss)(y[0]), 2 * (y[0] - hat @ y[0]))
    close(kernels.projection(aliased), hat)
    close(kernels.leverages(aliased), np.diag(hat))
    close(aliased @ kernels.generalized_inverse(aliased), hat)


def test_the_mixed_criterion_is_a_users_to_optimise(slopes):
    import optax

    theta, design, response, constant = slopes.kernel_arguments()

    def criterion(theta):
        return kernels.mixed_criterion(theta[:, None], design, response)[0][0]

    close(criterion(theta) + constant, -2 * slopes.loglik)
    solver, x = optax.lbfgs(), jnp.array([2.0, 0.5, 2.0])

    @jax.jit
    def step(x, state):
        value, gradient = jax.value_and_grad(criterion)(x)
        updates, state = solver.update(gradient, state, x, value=value, grad=gradient, value_fn=criterion)
        return x + updates, state

    state = solver.init(x)
    for _ in range(25):
        x, state = step(x, state)
    close(criterion(x), criterion(theta))


def test_the_lasso_kernels_soft_threshold_an_orthogonal_design():
    x, y = np.eye(4) * 2, np.array([6.0, -1, 0.5, -4])
    moments, penalty = kernels.gram_moments(x, y), kernels.Penalty(np.array([[1.0]]), np.ones(4), 1.0)
    for solver in (kernels.lasso_coordinate, kernels.lasso_proximal):
        beta, gap = jax.jit(solver)(moments, penalty, jnp.zeros((1, 1, 4)))
        close(beta, [[[2, 0, 0, -1]]], 1e-6)
        assert gap < 1e-9


def test_cochrans_theorem_for_a_balanced_layout():
    data = lmx.datasets.load("Machines").sort_values(["Worker", "Machine"])
    terms = [{}, {"crossed": [0]}, {"crossed": [1]}, {"crossed": [0, 1]}, {"crossed": [2], "within": [0, 1]}]
    forms, y = [kernels.balanced_projection([6, 3, 3], **term) for term in terms], data.score.to_numpy()
    table, check = lmx.anova(lmx.lm("score ~ Worker * Machine", data)), jax.jit(kernels.cochran)(forms, y)
    assert check.holds and not kernels.cochran(forms[1:]).holds
    close(np.c_[check.forms.df, check.forms.noncentrality][1:], table[["df", "sum_sq"]])
    assert not kernels.cochran([forms[1], forms[1] + forms[2]]).independent

    cov = np.eye(54) + 2 * kernels.kronecker(np.eye(6), 9 * kernels.mean_matrix(9))
    assert [bool(kernels.chi_square_form(forms[1] / scale, y, cov).holds) for scale in (1, 19)] == [False, True]
    singular = kernels.centering_matrix(3)
    assert [bool(kernels.chi_square_form(np.eye(3), jnp.full(3, m), singular).holds) for m in (0.0, 1.0)] == [
        True,
        False,
    ]


def test_moments_and_conditionals_match_simulation_and_regression():
    rng = np.random.default_rng(1)
    a, root, mean = rng.normal(size=(4, 4)), rng.normal(size=(4, 4)), rng.normal(size=4)
    y, cov = mean + rng.normal(size=(400_000, 4)) @ root.T, root @ root.T
    values = np.einsum("bi,ij,bj->b", y, a, y)
    close(kernels.quadratic_form_moments(a, mean, cov), [values.mean(), values.var()], 0.03)
    given, precision = np.array([1.0, -2]), np.linalg.inv(cov)
    centre, spread = kernels.conditional_normal(mean, cov, [3, 0], given)
    close(spread, np.linalg.inv(precision[1:3, 1:3]))
    close(centre, mean[1:3] - spread @ precision[1:3][:, [3, 0]] @ (given - mean[[3, 0]]))


def test_shapes_that_would_broadcast_into_a_wrong_number_are_refused(slopes):
    theta, design, response, _ = slopes.kernel_arguments()
    moments, penalty = kernels.gram_moments(np.eye(3), np.ones(3)), kernels.Penalty(np.ones((1, 2)), np.ones(3), 1.0)
    for argument, call in [
        ("theta", lambda: kernels.mixed_criterion(theta, design, response)),
        ("theta", lambda: kernels.mixed_criterion(theta[:1, None], design, response)),
        ("y", lambda: kernels.gram_moments(np.eye(3), np.ones((3, 1)))),
        ("beta", lambda: kernels.duality_gap(moments, penalty, np.zeros(3))),
        ("penalty.lambdas", lambda: kernels.lasso_homotopy(moments, penalty._replace(lambdas=np.ones(2)), 3)),
        ("x", lambda: kernels.minimise(lambda x: ((x * x).sum(0), ()), np.ones(2), np.eye(2))),
    ]:
        with pytest.raises(lmx.LmxError, match=f"^{argument} must have the shape"):
            call()


def test_the_random_bits_are_those_of_jax_on_the_host_and_the_device():
    key, replicates, slots = (np.array(each, np.uint32) for each in ([2**32 - 2, 7], [0, 5, 2**32 - 1], [1, 2**31]))
    high, low = threefry_2x32(key, np.stack(np.broadcast_arrays(replicates[None], slots[:, None])))
    expected = (np.asarray(high, float) + ((np.asarray(low) >> 12) + 0.5) / 2**20) / 2**32
    with jax.enable_x64():
        for draw in (uniforms, jax.jit(uniforms, static_argnums=3)):
            np.testing.assert_array_equal(draw(key, replicates, slots, float), expected)


@pytest.mark.parametrize("shape", [(1, 12), (3, 4)], ids=["runs", "rows"])
def test_listed_members_give_the_sums_and_derivatives_that_a_scatter_does(shape):
    rng = np.random.default_rng(0)
    group, is_real = rng.integers(4, size=shape), rng.uniform(size=shape) < 0.8
    listed = Index(group, members_of(group.ravel(), is_real.ravel(), (8, 5)), 5)
    weights, effects = rng.normal(size=(2, 3, shape[1], 1)) * is_real[..., None], rng.normal(size=(2, 5, 3))

    def curvature(index):
        def total(effects):
            return jnp.sin(index.add_up(weights * jnp.exp(index.look_up(effects)))).sum()

        return jax.jvp(jax.value_and_grad(total), (effects,), (effects,))

    with jax.enable_x64():
        jax.tree.map(close, curvature(listed), curvature(Index(group, None, 5)))
