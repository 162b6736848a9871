"""`converged` means that the data determined the estimate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner

import fitting
import pujax as pj
from fitting import FitWarning, Status
from fitting.cli import main

KEY, N = jax.random.key(0), 300
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 3)) + RNG.normal(size=(N, 1))
U = np.asarray(pj.pseudo_observations(X[:, :2]))
Z = RNG.normal(size=(N, 2))


def never_together(x):
    x = x.copy()
    x[: N // 2, 0] = x[N // 2 :, 1] = np.nan
    return [np.asarray(end) for end in pj.rank_intervals(x)]


def undetermined(call, match):
    with pytest.warns(FitWarning, match=f"do not determine {match}"):
        result = call()
    assert result.status == Status.UNDETERMINED
    assert not result.converged
    return result


@pytest.mark.parametrize("x64", [True, False])
def test_two_columns_with_no_common_row(x64):
    with jax.enable_x64(x64):
        lower, upper = never_together(X[:, :2])
        undetermined(lambda: fitting.fit(pj.Clayton(1.0), upper, lower=lower), ".* column 0 and column 1")


@pytest.mark.slow
@pytest.mark.parametrize(
    "fitter",
    [
        lambda u, lower: fitting.fit(pj.Gaussian(np.eye(3)), u, lower=lower),
        lambda u, lower: fitting.fit_mixing_matrix(u, pj.Binomial(2), lower=lower),
        lambda u, lower: fitting.fit_vine(u, lower=lower, key=KEY, families=[pj.Gaussian], depth=1),
        lambda u, lower: fitting.fit_auto(u, lower=lower, key=KEY, effort="quick"),
    ],
)
def test_one_such_pair_among_several(fitter):
    lower, upper = never_together(X)
    undetermined(lambda: fitter(upper, lower), ".* column 0 and column 1")


@pytest.mark.slow
def test_a_shared_parameter_is_determined_by_the_other_pairs():
    lower, upper = never_together(X)
    assert fitting.fit(pj.Clayton(1.0, 3), upper, lower=lower).converged


@pytest.mark.parametrize("x64", [True, False])
def test_the_weights_of_equal_components(x64):
    with jax.enable_x64(x64):
        twins = pj.Mixture([pj.Clayton(1.0), pj.Clayton(1.0)], [0.3, 0.7])
        undetermined(lambda: fitting.fit(twins, U, fixed="theta"), "weights")


class Product(pj.Copula):
    """FGM, whose parameter is a b. The ridge of its likelihood is curved."""

    a: jax.Array = pj.parameter(low=0.0, high=1.0)
    b: jax.Array = pj.parameter(low=0.0, high=1.0)
    dim = 2

    def point_cdf(self, u):
        return u[0] * u[1] * (1 + self.a * self.b * (1 - u[0]) * (1 - u[1]))


@pytest.mark.parametrize("x64", [True, False])
def test_a_ridge_in_a_batch(x64):
    with jax.enable_x64(x64):
        draws = pj.Gaussian(0.15).sample(KEY, 2000)
        undetermined(lambda: fitting.fit(Product(0.5, 0.4), draws), "a, b")
        batch = jax.jit(jax.vmap(lambda a: fitting.fit(Product(a, 0.4), draws)))(jnp.array([0.5, 0.9]))
        assert (batch.status == Status.UNDETERMINED).all()
        assert "2 undetermined" in batch.message
        assert jax.jit(lambda u: fitting.fit(Product(0.5, 1.0), u, fixed="b"))(draws).converged


def test_a_penalty_determines_what_it_bends():
    draws = pj.Gaussian(0.15).sample(KEY, 2000)
    assert fitting.fit(Product(0.5, 0.4), draws, penalty=lambda model: (model.b - 0.8) ** 2).converged


def linear(params, x):
    return pj.Gaussian(jnp.tanh(params["level"] + params["slopes"] @ x))


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("second", [2 * Z[:, 0], np.ones(N), np.zeros(N)], ids=["twice", "constant", "zero"])
def test_a_collinear_design(second, x64):
    with jax.enable_x64(x64):
        start = {"level": 0.0, "slopes": np.zeros(2)}
        x = np.column_stack([Z[:, 0], second])
        assert (
            undetermined(lambda: fitting.fit_conditional(linear, start, U, x), ".*slopes").n_parameters == 2
        )
        sound = fitting.fit_conditional(linear, start, U, Z)
        assert sound.converged
        assert sound.n_parameters == 3


def matrix(params, x):
    return pj.MatrixCopula(pj.Binomial(3), params["level"] + params["slopes"] @ x)


@pytest.mark.slow
def test_equivalent_logits_converge_and_do_not_count():
    start = {"level": np.zeros((3, 3)), "slopes": np.zeros((3, 3, 1))}
    result = fitting.fit_conditional(matrix, start, U, 1.0 * (Z[:, :1] > 0))
    assert result.converged
    assert result.n_parameters == 2 * (3 - 1) ** 2
    undetermined(lambda: fitting.fit_conditional(matrix, start, U, np.ones((N, 1))), "level, slopes")


@pytest.mark.slow
def test_the_logits_of_a_softmax_converge_and_do_not_count():
    def build(params, x):
        return pj.Mixture([pj.Clayton(3.0), pj.Independence(2)], jax.nn.softmax(params @ x))

    result = fitting.fit_conditional(build, np.zeros((2, 2)), U, np.column_stack([np.ones(N), Z[:, 0]]))
    assert result.converged
    assert result.n_parameters == 2
    undetermined(lambda: fitting.fit_conditional(build, np.zeros((2, 2)), U, np.ones((N, 2))), "params")


@pytest.mark.slow
def test_a_mixture_is_searched_from_several_starts():
    u = np.asarray(pj.Mixture([pj.Frank(12.0), pj.Frank(-8.0)], [0.6, 0.4]).sample(KEY, N))
    result = fitting.fit(pj.Mixture([pj.Frank(1.0), pj.Frank(1.0)], [0.5, 0.5]), u)
    truth = pj.Mixture([pj.Frank(12.0), pj.Frank(-8.0)], [0.6, 0.4]).logpdf(u).sum()
    assert result.converged
    assert result.loglik >= truth


@pytest.mark.slow
@pytest.mark.parametrize("model", ["clayton", "binomial"])
def test_the_command_line_gives_no_figure_for_columns_with_no_common_row(model, tmp_path):
    rows = [f"{x:.4f}," if k < N // 2 else f",{y:.4f}" for k, (x, y) in enumerate(np.exp(X[:, :2]))]
    (table := tmp_path / "gaps.csv").write_text("\n".join(["a,b", *rows]))
    flags = ["--driver", "diagonal"] * (model == "binomial")
    result = CliRunner().invoke(main, ["risk", str(table), "--keep-missing", "--model", model, *flags])
    assert result.exit_code == 1
    assert "no row in common" in result.output
    assert "VaR" not in result.output
