"""The work, done by kfjax. Each function takes a problem, and returns a call that does it once.

Verbs are called plainly, and gradients under `jit`, as their users call them.
"""

import jax

import kfjax as kf
from benchmarks.large.problems import LAG, STUDY_RUNS, STUDY_STEPS
from benchmarks.ours import compiled, noise_gradient, on_device

_VARIANCES = {"Q": "diagonal", "R": "diagonal"}


def filtered(problem):
    return on_device(lambda model, y, u: kf.filter(model, y, u=u).mean, *problem)


def smoothed(problem):
    return on_device(lambda model, y, u: kf.smooth(model, y, u=u).mean, *problem)


def lagged(problem):
    return on_device(lambda model, y, u: kf.fixed_lag(model, y, LAG, u=u).mean, *problem)


def by_the_scan(problem, work=filtered):
    """Some other `work`, with no kernel."""
    return kf.kernels("scan")(work(problem))


def gradient(problem):
    """Of the log-likelihood, by Q and R."""
    return compiled(lambda model, y, u: noise_gradient(model, y, u=u), *problem)


def weights_gradient(problem):
    """Of the log-likelihood, by the model's `params`."""

    def total(params, model, y):
        return kf.log_likelihood(model.replace(params=params), y).sum()

    return compiled(jax.grad(total), problem.model.params, problem.model, problem.y)


def study(model, runs=STUDY_RUNS, steps=STUDY_STEPS):
    """Each state's mean squared error and the NEES of a state, both averaged over time."""

    def run():
        found = jax.device_get(kf.monte_carlo(0, model, runs=runs, steps=steps))
        return found.mse.mean(0), found.nees.mean() / model.state_size

    return run


def fit(problem):
    """The highest log-likelihood, over diagonal Q and R."""
    return on_device(lambda model, y, _: kf.fit(model, y, _VARIANCES).log_likelihood, *problem)


def structural_fit(problem):
    """Of the first series, with its summary."""
    return lambda: len(kf.fit(problem.model, problem.y[0], _VARIANCES).summary())


def airline_fit(problem):
    """The same for the seasonal ARIMA (0, 1, 1) × (0, 1, 1), in place of the problem's model."""
    start = {"ma": kf.Invertible([0.0]), "seasonal_ma": kf.Invertible([0.0]), "Q": kf.Positive(1.0)}

    def build(params):
        return kf.models.sarima(**params, differences=1, period=12, seasonal_differences=1)

    return lambda: len(kf.fit_parameters(build, start, problem.y[0]).summary())


def backtest(problem, refit=False):
    options = {"horizon": 6, "origins": 4, "every": 6, "season": 12, "refit": refit and _VARIANCES}
    return lambda: kf.backtest(problem.model, problem.y, **options).mase
