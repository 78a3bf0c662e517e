"""The Gaussian process against GPy and scikit-learn, and what estimating health costs. All data is simulated.

Run alone with `python -m benchmarks.model`. Times are CPU seconds on one thread.
"""

import json
import subprocess
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from threadpoolctl import threadpool_limits

from benchmarks.peers import peer_python
from kneecast.health.assessment import assess
from kneecast.model import Usage, train
from kneecast.model.fade import SEARCH_ROWS, FadeTable
from kneecast.model.training.survey import Survey
from kneecast.paper.features import Meter, paper_ranges
from kneecast.paper.gp.kernel import log_marginal_likelihood
from kneecast.settings import CohortSettings
from kneecast.simulation import simulate_fleet, simulate_packs
from kneecast.units import YEAR_S

ROWS = 2000
TURNS = 3
"""The two sides take turns, since a shared machine's speed drifts."""
HERE = Path(__file__).parent


def timed(work, repeats=1):
    """The least CPU time of several runs, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        seconds.append(time.process_time() - start)
    return min(seconds), result


def require(agrees, what):
    if not agrees:
        raise AssertionError(f"the peer disagrees: {what}")


def fade_rows(histories):
    """2,000 rows of the fade model's own training table, and the later cells' rows held out."""
    settings = CohortSettings()
    survey = Survey(histories, settings, lambda _: None)
    meter = Meter(tuple(paper_ranges(survey.seconds)))
    table = FadeTable.of(survey.metered(meter, 0), meter, range(len(meter.ranges)), settings.eol_soh)
    rows = slice(ROWS)
    training = FadeTable(table.features, table.values[rows], table.change_soh[rows], table.folds[rows])
    columns = training.select(settings)
    return training, columns, table.values[ROWS:, columns], table.change_soh[ROWS:]


def step_against_gpy(x, y):
    x, y = (x - x.mean(axis=0)) / x.std(axis=0), (y - y.mean()) / y.std()
    theta = np.log([1.0, *np.linspace(2, 5, x.shape[1]), 0.1])
    ours_s, (value, gradient) = timed(lambda: log_marginal_likelihood(theta, x, y), 5)
    python = peer_python("gpy", HERE / "model_gpy.txt")
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "rows.npz", x=x, y=y, theta=theta)
        peer = json.loads(subprocess.check_output([python, HERE / "model_gpy.py", path]))
    require(np.allclose([value, *gradient], [peer["value"], *peer["gradient"]], rtol=1e-4, atol=1e-3), "GPy's gradient")
    return {"gp_step_vs_gpy": peer["seconds"] / ours_s, "gp_step_s": ours_s, "gp_step_gpy_s": peer["seconds"]}


def sklearn_fit(x, y, searched_rows):
    """Search the hyperparameters on some rows, from our starting point and within our bounds; then fit all rows."""
    bounds, lengths = (np.exp(-5), np.exp(7)), np.full(x.shape[1], 2 * x.shape[1] ** 0.5)
    kernel = ConstantKernel(1, bounds) * Matern(lengths, bounds, nu=2.5) + WhiteKernel(0.1, (0.01, np.exp(2)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # an irrelevant input's length scale reaches its bound
        searched = GaussianProcessRegressor(kernel).fit(x[searched_rows], ((y - y.mean()) / y.std())[searched_rows])
    return GaussianProcessRegressor(searched.kernel_, optimizer=None, normalize_y=True).fit(x, y)


def fit_against_sklearn(training, columns, test_x, test_y):
    """Both get the chosen columns, and search on the very same rows."""
    x = training.values[:, columns]
    centre, spread = x.mean(axis=0), x.std(axis=0)
    ours_s = peer_s = 0.0
    for _ in range(TURNS):
        seconds, process = timed(lambda: training.fit(columns, seed=0))
        ours_s += seconds / TURNS
        rows = np.random.default_rng(0).permutation(len(x))[:SEARCH_ROWS]
        seconds, peer = timed(partial(sklearn_fit, (x - centre) / spread, training.change_soh, rows))
        peer_s += seconds / TURNS
    ours, theirs = (
        np.sqrt(np.mean((one - test_y) ** 2))
        for one in (process.mean(test_x), peer.predict((test_x - centre) / spread))
    )
    require(ours <= 1.05 * theirs, f"held-out error is {ours / theirs:.3f} times scikit-learn's")
    return {
        "train_vs_sklearn": peer_s / ours_s,
        "train_s": ours_s,
        "train_sklearn_s": peer_s,
        "train_error_over_sklearn": ours / theirs,
    }


def as_the_forecaster_has_them(model, histories):
    """Histories without their windows, and the stored usages that stand in for those."""
    usages = [model.meter.count(one.windows, one.start_s).to_bytes() for one in histories]
    return [one.without_windows() for one in histories], usages


def forecast(model, histories, usages):
    """Forecasts from fresh copies of the histories, so that nothing which they cache is left from an earlier turn."""
    return model.forecast([replace(one) for one in histories], [Usage.from_bytes(usage) for usage in usages])


def cost_of_health():
    """What estimating health adds to the forecasts of simulated bus cells, whose health no frequent reading gives."""
    packs = simulate_packs("buses", 8, cells_per_pack=2, years=2.5, typical_life_years=2.5, sample_interval_s=900)
    histories = [history for pack in packs for history in pack.histories()]
    model = train(histories)
    ages_s = np.linspace(0.5, 1.4, 6) * YEAR_S
    living = [history.until(history.start_s + age_s) for history in histories for age_s in ages_s]
    living, usages = as_the_forecaster_has_them(model, living)
    health_s, estimated = 0.0, 0

    def timed_assess(*arguments, **options):
        nonlocal health_s, estimated
        seconds, health = timed(lambda: assess(*arguments, **options))
        health_s += seconds
        estimated += health.fused is not None
        return health

    rounds = 5
    with patch("kneecast.model.forecast.cases.assess", timed_assess):
        total_s = sum(timed(lambda: forecast(model, living, usages))[0] for _ in range(rounds))
    forecasts = rounds * len(living)
    if estimated < forecasts / 2:
        raise AssertionError(f"health was estimated in only {estimated} of {forecasts} forecasts")
    return {
        "health_adds_to_forecast": health_s / (total_s - health_s),
        "health_cpu_ms": 1000 * health_s / forecasts,
        "forecast_with_health_cpu_ms": 1000 * total_s / forecasts,
    }


def measure() -> dict[str, float]:
    histories = [cell.history() for cell in simulate_fleet(60)]
    with threadpool_limits(1):
        training, columns, test_x, test_y = fade_rows(histories)
        figures = step_against_gpy(training.values[:, columns], training.change_soh)
        figures |= fit_against_sklearn(training, columns, test_x, test_y)
        return figures | cost_of_health()


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
