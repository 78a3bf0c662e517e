import warnings

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.tree import ExtraTreeRegressor
from sklearn.utils.estimator_checks import check_estimator

from kneecast import GaussianProcess
from kneecast.model.life.forest import DEEPEST, Forest

KERNEL = ConstantKernel() * Matern(np.ones(3), nu=2.5) + WhiteKernel()


def problem(rows, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 3))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    return x, 5 + 3 * np.sin(2 * x[:, 0]) + x[:, 1] ** 2 + random.normal(0, 0.3, rows)


@pytest.mark.parametrize(("rows", "seed"), [(5, 0), (64, 1), (65, 2), (200, 3)])
def test_likelihood_gradient_and_predictions_equal_scikit_learns(rows, seed):
    (x, y), (new_x, _) = problem(rows, seed), problem(30, 9)
    theta = np.random.default_rng(seed).normal([0, 0.5, 0.5, 0.5, -2], 0.5)
    ours = GaussianProcess(theta=theta).fit(x, y)
    theirs = GaussianProcessRegressor(KERNEL.clone_with_theta(theta), alpha=0, optimizer=None, normalize_y=True).fit(
        x, y
    )
    for own, other in zip(ours.log_marginal_likelihood(), theirs.log_marginal_likelihood(theta, True), strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(ours.predict(new_x, return_std=True), theirs.predict(new_x, return_std=True), atol=1e-5)


def test_the_search_finds_scikit_learns_optimum_and_the_irrelevant_input():
    x, y = problem(120)
    ours, theirs = GaussianProcess().fit(x, y), GaussianProcessRegressor(KERNEL, normalize_y=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the third length scale may reach its bound
        theirs.fit(x, y)
    assert ours.log_marginal_likelihood()[0] == pytest.approx(theirs.log_marginal_likelihood_value_, abs=0.2)
    assert np.argmax(ours.theta_[1:-1]) == 2


def test_a_small_basis_loses_little():
    (x, y), (new_x, new_y) = problem(900), problem(500, 1)
    sparse = GaussianProcess(search_rows=200, basis_rows=100).fit(x, y)
    exact = GaussianProcess(theta=sparse.theta_, basis_rows=None).fit(x, y)
    assert len(sparse.posterior_.basis) == 100
    assert np.std(sparse.predict(new_x) - new_y) < 1.05 * np.std(exact.predict(new_x) - new_y)


def test_it_behaves_as_a_scikit_learn_estimator():
    results = check_estimator(GaussianProcess(search_rows=60), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_a_stored_tree_predicts_as_the_one_that_was_grown():
    (x, y), (new_x, _) = problem(300), problem(100, 1)
    grown = ExtraTreeRegressor(
        min_samples_leaf=3, max_features=1, max_depth=DEEPEST, random_state=np.random.RandomState(4)
    )
    stored = Forest.grow(x, np.column_stack([y, -y]), trees=1, seed=4).predict(new_x)[:, 0]
    np.testing.assert_allclose(stored, grown.fit(x, y).predict(new_x)[:, None] * [1, -1])
