"""The work by dynamax and by plain JAX, for a problem. Each returns a call that does it once."""

import functools

from benchmarks import plain, worker
from benchmarks.cases import Case
from benchmarks.large.problems import LAG
from benchmarks.ours import on_device
from kfjax.check.problems import Size


def _plain(function, problem):
    return on_device(function, *(part for part in problem if part is not None))


def filtered(problem):
    return _plain(plain.filtered_means, problem)


def smoothed(problem):
    return _plain(plain.smoothed_means, problem)


def gradient(problem):
    return _plain(plain.gradient, problem)


def extended(problem):
    return _plain(plain.extended_means, problem)


def extended_gradient(problem):
    return _plain(plain.extended_gradient, problem)


def weights_gradient(problem):
    return _plain(plain.weights_gradient, problem)


def lagged(problem):
    return _plain(functools.partial(plain.lagged_means, lag=LAG), problem)


def dynamax(problem):
    from benchmarks.device import rivals

    return _plain(rivals.dynamax("filter", Size(*problem.y.shape[:2])), problem)


def dynamax_gradient(_):
    """The yardstick of first calls, whatever the problem: four states, and 4096 runs."""
    return worker.prepare_case("dynamax-gradient", Case("", "", "gradient"), None)
