"""The Gaussian process and the forecasts against GPy and scikit-learn, and how both scale. All data is simulated.

Run alone with `python -m benchmarks.model`. Times are CPU seconds on one thread.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from threadpoolctl import threadpool_limits

from benchmarks.peers import peer_python
from kneecast.features import Meter, paper_ranges
from kneecast.gp.kernel import log_marginal_likelihood
from kneecast.gp.posterior import Posterior, Projection
from kneecast.history import RolledUp
from kneecast.measuring.discharges import find_discharges
from kneecast.model import Usage, train
from kneecast.model.fade import FadeTable
from kneecast.model.training.survey import Survey
from kneecast.settings import CohortSettings
from kneecast.simulation import simulate_fleet

ROWS = 2000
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


def fit_against_sklearn(training, columns, test_x, test_y):
    """Ours includes the selection. The peer gets the chosen columns, and the same starting point and bounds."""
    ours_s, process = timed(lambda: training.fit(training.select(CohortSettings()), seed=0), 3)
    x = training.values[:, columns]
    centre, spread = x.mean(axis=0), x.std(axis=0)
    bounds, lengths = (np.exp(-5), np.exp(7)), np.full(len(columns), 2 * len(columns) ** 0.5)
    kernel = ConstantKernel(1, bounds) * Matern(lengths, bounds, nu=2.5) + WhiteKernel(0.1, (0.01, np.exp(2)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # an irrelevant input's length scale reaches its bound
        peer = GaussianProcessRegressor(kernel, normalize_y=True)
        peer_s, _ = timed(lambda: peer.fit((x - centre) / spread, training.change_soh))
    ours, theirs = (
        np.sqrt(np.mean((one - test_y) ** 2))
        for one in (process.predict(test_x), peer.predict((test_x - centre) / spread))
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
    spans = [RolledUp(one.windows[0].first_s, one.windows[-1].last_s, find_discharges(())) for one in histories]
    usages = [model.usage(one.windows, one.start_s).to_bytes() for one in histories]
    return [replace(one, windows=(), rolled_up=span) for one, span in zip(histories, spans, strict=True)], usages


def forecast(model, histories, usages):
    return model.forecast(histories, [Usage.from_bytes(usage) for usage in usages])


def train_with_sklearn_twin(histories):
    """A model, and a stand-in for `Posterior.mean` that asks an exact scikit-learn process fitted to the same rows."""
    problems, twins = {}, {}
    build, solve = Projection.__init__, Projection.weights

    def remember_rows(self, scaled, basis, noise_ratio):
        build(self, scaled, basis, noise_ratio)
        self.problem = scaled, basis, noise_ratio

    def remember_targets(self, y):
        weights = solve(self, y)
        problems.setdefault(id(self.problem[1]), (self.problem, y, weights))
        return weights

    def sklearn_mean(posterior, x):
        (scaled, _, noise_ratio), y, weights = problems[id(posterior.basis)]
        if id(posterior.basis) not in twins:
            unit = np.abs(posterior.weights).sum() / np.abs(weights).sum()
            twin = GaussianProcessRegressor(Matern(nu=2.5), alpha=noise_ratio, optimizer=None)
            twins[id(posterior.basis)] = twin.fit(scaled, y * unit)
        inputs = (x[0] - posterior.centre) / posterior.length_scales
        return twins[id(posterior.basis)].predict(inputs)[None] + posterior.offset

    with patch.object(Projection, "__init__", remember_rows), patch.object(Projection, "weights", remember_targets):
        return train(histories), sklearn_mean


def forecasts_against_sklearn(histories):
    """The peer is our own recipe, a cell at a time, with scikit-learn behind every Gaussian process."""
    model, sklearn_mean = train_with_sklearn_twin(histories[:33])  # about 2,000 steps
    living = [one.until(one.last_s * stage) for one in histories[33:] for stage in np.linspace(0.1, 0.75, 20)]
    living, usages = as_the_forecaster_has_them(model, living)
    rounds = []
    for _ in range(5):  # in turns, since a shared machine's speed drifts
        ours_s, ours = timed(lambda: forecast(model, living, usages))
        with patch.object(Posterior, "mean", sklearn_mean):
            forecast(model, living[:1], usages[:1])  # fits the twins, off the clock
            peer_s, theirs = timed(
                lambda: [forecast(model, [one], [usage])[0] for one, usage in zip(living, usages, strict=True)]
            )
        rounds.append((ours_s, peer_s))
    ours_s, peer_s = np.median(rounds, axis=0)
    difference = np.median([abs(a.eol.time_s / b.eol.time_s - 1) for a, b in zip(ours, theirs, strict=True)])
    require(difference < 0.01, f"ends of life differ by a median {difference:.1%}")
    return {
        "forecast_vs_sklearn": peer_s / ours_s,
        "forecasts_per_s": len(living) / ours_s,
        "forecasts_sklearn_per_s": len(living) / peer_s,
        "forecast_median_difference_percent": 100 * difference,
    }


def measure() -> dict[str, float]:
    histories = [cell.history() for cell in simulate_fleet(60)]
    with threadpool_limits(1):
        training, columns, test_x, test_y = fade_rows(histories)
        figures = step_against_gpy(training.values[:, columns], training.change_soh)
        figures |= fit_against_sklearn(training, columns, test_x, test_y)
        figures |= forecasts_against_sklearn(histories)
    # In a process of its own, so that its peak memory is its own.
    figures |= json.loads(subprocess.check_output([sys.executable, "-m", "benchmarks.model_scale"], cwd=HERE.parent))
    return {name: float(f"{value:.4g}") for name, value in figures.items()}


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
