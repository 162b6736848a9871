"""pujax inside NumPyro and scikit-learn, and under `jax_debug_nans`."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fitting
import pujax as pj
from tests.extras import optional

numpyro = optional("numpyro")
pd = optional("pandas")
log_density = optional("numpyro.infer.util").log_density
NotFittedError = optional("sklearn.exceptions").NotFittedError
GridSearchCV = optional("sklearn.model_selection").GridSearchCV
clone = optional("sklearn.base").clone
KFold = optional("sklearn.model_selection").KFold
TimeSeriesSplit = optional("sklearn.model_selection").TimeSeriesSplit

U = np.asarray(pj.Clayton(2.0).sample(jax.random.key(0), 120))
ROWS = np.arange(len(U))


def test_a_copula_is_a_likelihood_in_a_numpyro_model():
    def model():
        theta = numpyro.sample("theta", numpyro.distributions.Exponential(1.0))
        with numpyro.plate("rows", len(U)):
            numpyro.sample("u", fitting.to_numpyro(pj.Clayton(theta)), obs=U)

    found = jax.jit(lambda theta: log_density(model, (), {}, {"theta": theta})[0])(1.5)
    assert found == pytest.approx(pj.Clayton(1.5).logpdf(U).sum() - 1.5)
    law = jax.jit(lambda law: law)(fitting.to_numpyro(pj.Clayton(2.0)))
    assert_allclose(law.sample(jax.random.key(0), (4, 30)), U.reshape(4, 30, 2))
    assert law.support(np.array([[0.2, 0.3], [0.2, 1.3]])).tolist() == [True, False]


def test_a_joint_law_tells_numpyro_each_columns_range():
    law = fitting.to_numpyro(
        pj.Joint(pj.Clayton(2.0), [pj.margins.Normal(0, 1), pj.margins.Pareto(2.0, 3.0)])
    )
    assert_allclose(numpyro.distributions.biject_to(law.support)(np.array([-1.0, 0.0])), [-1, 4])


def test_a_grid_search_finds_the_family_and_scores_as_cross_validate_does():
    search = GridSearchCV(fitting.CopulaDensity(), {"copula": [pj.Gumbel(2.0), pj.Clayton(1.0)]}, cv=KFold(3))
    search.fit(frame := pd.DataFrame(U, columns=["a", "b"]))
    assert isinstance(search.best_estimator_.model_, pj.Clayton)
    assert search.best_score_ / 40 == pytest.approx(
        fitting.cross_validate(pj.Clayton(1.0), U, folds=KFold(3)).mean
    )
    assert_allclose(*(search.best_estimator_.sample(120, random_state=1) for _ in range(2)))
    with pytest.raises(ValueError, match="Put them in the model's order"):
        search.score_samples(frame[["b", "a"]])
    with pytest.raises(NotFittedError):
        fitting.CopulaDensity().sample()


def test_a_time_series_is_scored_by_its_past_alone():
    found = fitting.cross_validate(pj.Clayton(1.0), U, folds=TimeSeriesSplit(2))
    expected = [fitting.fit(pj.Clayton(1.0), U[:end]).copula.logpdf(U)[end : end + 40] for end in (40, 80)]
    assert_allclose(found.logliks, np.r_[[np.nan] * 40, *expected], atol=1e-5)
    assert found.mean == pytest.approx(np.mean(expected))
    pairs = [(ROWS < 40, slice(40, 80)), (range(80), list(range(80, 120)))]
    by_function = fitting.cross_validate(lambda train: fitting.fit(pj.Clayton(1.0), train), U, folds=pairs)
    assert by_function.mean == pytest.approx(found.mean)


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (5, "Random folds need a key"),
        ([(ROWS[:50], ROWS[49:])], "Fold 0 trains on row 49"),
        ([(ROWS[:50], [500])], "indices into the 120 rows"),
        ([ROWS], "must be a pair"),
        (iter([]), "holds no fold"),
    ],
)
def test_bad_folds_are_named(folds, message):
    with pytest.raises(ValueError, match=message):
        fitting.cross_validate(pj.Clayton(1.0), U, folds=folds)


@pytest.mark.parametrize(
    "job",
    [
        lambda: fitting.fit(pj.Clayton(1.0), U).summary(),
        lambda: jax.jit(lambda u: fitting.fit(pj.Clayton(1.0), u))(U),
        lambda: fitting.fit(pj.MatrixCopula(pj.Binomial(3), np.zeros((3, 3))), U).summary(),
        lambda: fitting.fit_mixing_matrix(U, pj.Binomial(3)).summary(),
        lambda: pj.Clayton(2.0).logpdf(pj.Clayton(2.0).sample(jax.random.key(0), 120)),
    ],
)
def test_healthy_work_runs_clean_under_debug_nans(job):
    with jax.debug_nans(True):
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(job()) if not isinstance(leaf, str))


def test_debug_nans_still_finds_a_density_that_is_nan():
    class Faulty(pj.Copula):
        theta: jax.Array = pj.parameter(low=0.0, high=1.0)
        dim = 2

        def point_cdf(self, u):
            return u.prod()

        def point_logpdf(self, u):
            return jax.numpy.log(self.theta - 2)

    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        fitting.fit(Faulty(0.5), U)


def test_a_batch_of_models_has_a_batch_shape_and_pickles():
    thetas = np.array([0.5, 2.0, 6.0])
    law = pickle.loads(pickle.dumps(fitting.to_numpyro(jax.vmap(pj.Clayton)(thetas))))
    assert law.batch_shape == (3,)
    assert law.event_shape == (2,)
    assert_allclose(law.log_prob(U[:, None]), np.column_stack([pj.Clayton(one).logpdf(U) for one in thetas]))
    draws = np.asarray(law.sample(jax.random.key(0), (2000,)))
    taus = [stats.kendalltau(*draws[:, k].T).statistic for k in range(3)]
    assert_allclose(taus, thetas / (thetas + 2), atol=0.04)
    joints = jax.vmap(lambda x: pj.Joint(pj.Gaussian(x / 10), pj.margins.Pareto(2.0, x)))(thetas)
    assert fitting.to_numpyro(joints).support(np.array([[7.0, 7.0], [0.1, 7.0]])).tolist() == [True, False]
    assert fitting.to_numpyro(joints).log_prob(np.array([7.0, 7.0])).shape == (3,)


def test_counts_have_a_discrete_support():
    law = fitting.to_numpyro(pj.Joint(pj.Clayton(2.0), [pj.margins.Poisson(2.0), pj.margins.Bernoulli(0.3)]))
    assert law.is_discrete
    assert not fitting.to_numpyro(pj.Clayton(2.0)).is_discrete
    assert law.support(np.array([[3, 1], [2.5, 1], [3, 2]])).tolist() == [True, False, False]


ROUNDED = np.ceil(3 * np.exp(0.5 * stats.norm.ppf(U)))


@pytest.mark.slow
def test_masses_and_densities_compare_alike_in_any_unit():
    def leads(x):
        densities = [fitting.CopulaDensity(pj.Clayton(1.0), one).fit(x) for one in ("lognormal", "empirical")]
        joints = [one.model_ for one in densities]
        table = fitting.compare({k: fitting.fit(joints[k], x, fixed="margins") for k in (0, 1)}, by="loglik")
        return [
            densities[0].score(x) - densities[1].score(x),
            np.subtract(*(row["loglik"] for row in sorted(table, key=lambda row: row["model"]))),
            len(x)
            * np.subtract(
                *(fitting.cross_validate(lambda _, j=j: j, x, folds=KFold(2)).mean for j in joints)
            ),
        ]

    in_units = leads(ROUNDED)
    assert_allclose([leads(1000 * ROUNDED), leads(ROUNDED / 1000)], [in_units] * 2, atol=0.01)


def test_an_estimator_keeps_its_precision_in_a_worker():
    sent = pickle.dumps(clone(fitting.CopulaDensity(pj.Clayton(1 / 3), fixed="theta")))
    with jax.enable_x64(False):
        scores = clone(pickle.loads(sent)).fit(U).score_samples(U)
    assert_allclose(scores, pj.Clayton(1 / 3).logpdf(U), rtol=1e-12)
