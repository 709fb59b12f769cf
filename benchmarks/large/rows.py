"""What is measured, and against what."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from benchmarks import ours as small
from benchmarks import series
from benchmarks.cases import Case
from benchmarks.large import floor, ours, peer_jax, peer_numpy, problems

REFERENCE = "reference"  # a side that is compared with kfjax, and is not timed
_SCAN, _EKF, _YARDSTICK = "jit(vmap(scan))", "a plain EKF in JAX", "dynamax's first gradient"


@dataclass(frozen=True)
class Row:
    """Each of the `sides` takes what `problem` makes, and returns the call that is timed."""

    group: str
    label: str
    problem: Callable
    sides: dict[str, Callable]
    tolerance: float = 1e-8
    fresh: bool = False  # each timing is the first call of a new process

    dtype = "float64"
    misses = ()

    def is_yardstick(self, side):
        """Whether this side does other work, so that only its time is of interest."""
        return side == _YARDSTICK or side.startswith("kfjax's")

    def compares(self, side):
        return not self.is_yardstick(side)

    def alone(self):
        return replace(self, sides={k: a for k, a in self.sides.items() if k.startswith("kfjax")})


def prepare(side, row, _=None):
    return row.sides[side](row.problem())


def _own_noise():
    sizes = {n: partial(problems.own_noise, n) for n in (16, 24, 32, 48, 64)}
    yardstick = {"kfjax's filter": ours.filtered}
    for work, sides in {
        "filter": {"kfjax": ours.filtered, "the C floor": floor.filtered},
        "smoother": {"kfjax": ours.smoothed, **yardstick, REFERENCE: peer_jax.smoothed},
        "gradient": {"kfjax": ours.gradient, **yardstick, REFERENCE: peer_jax.gradient},
    }.items():
        for n, problem in sizes.items():
            yield Row("dense", f"{work} of {n} states, Q for each run", problem, sides)
    sides = {"kfjax": ours.filtered, "dynamax": peer_jax.dynamax}
    label, problem = "40 states, 4 sensors, Q for each run", partial(problems.own_noise, 40, 4, 64)
    yield Row("sensors", label, problem, sides, 1e-6)  # dynamax adds 1e-9 to what it inverts


def _learning():
    for n in (15, 40):
        sides = {"kfjax": ours.study, "NumPy": peer_numpy.study}
        # The two sides draw different noise.
        yield Row(
            "studies", f"a study of {n} states", partial(problems.dense_model, n), sides, 0.01
        )
    sides = {"kfjax": ours.fit, "NumPy and SciPy": peer_numpy.fit}
    yield Row("fits", "diagonal Q and R, 20 states", problems.unknown_variances, sides, 1e-6)
    sides = {"kfjax": series.ours, "ssfortran": series.ssfortran}
    yield Row("fits", "monthly CO2, 13 states", partial(Case, "", "", "co2_fit"), sides, 1e-6)


def _nonlinear():
    for label, problem, work, peer in [
        ("inertial EKF, 16 states", problems.inertial, ours.filtered, peer_jax.extended),
        ("inertial EKF's gradient", problems.inertial, ours.gradient, peer_jax.extended_gradient),
        (
            "network of 1,200 weights: gradient",
            problems.network,
            ours.weights_gradient,
            peer_jax.weights_gradient,
        ),
    ]:
        yield Row("nonlinear", label, problem, {"kfjax": work, _EKF: peer})


def _lags():
    sides = {"kfjax": ours.lagged, "kfjax's smoother": ours.smoothed, REFERENCE: peer_jax.lagged}
    for label, problem in {
        "4 states, shared": partial(problems.shared, 4, runs=4096, steps=200),
        "4 states, Q for each run": partial(problems.own_noise, 4, runs=2048, steps=200),
        "16 states, Q for each run": partial(problems.own_noise, 16, runs=128),
    }.items():
        yield Row("lag", f"fixed_lag, lag {problems.LAG}, {label}", problem, sides)


def _scans():
    for n, runs in ((4, 1024), (32, 32)):
        for name, work, peer in (
            ("filter", ours.filtered, peer_jax.filtered),
            ("gradient", ours.gradient, peer_jax.gradient),
        ):
            sides = {"kfjax": partial(ours.by_the_scan, work=work), _SCAN: peer}
            problem = partial(problems.own_noise, n, runs=runs)
            yield Row("scan", f"{name} with no kernel, {n} states", problem, sides)


def _first_calls():
    one, several = problems.trend_and_season, partial(problems.trend_and_season, 20)
    for label, problem, work in [
        ("study of 17 states", partial(problems.dense_model, 17), ours.study),
        ("airline fit, structural", one, ours.structural_fit),
        ("airline fit, seasonal ARIMA", one, ours.airline_fit),
        ("48 airline fits", partial(Case, "", "", "airline", runs=48, steps=144), series.ours),
        ("backtest of trend and season", several, ours.backtest),
        ("backtest with refits", several, partial(ours.backtest, refit=True)),
        ("weekly CO2 smoother, 53 states", partial(Case, "", "", "co2_smooth"), series.ours),
        ("inertial gradient", problems.inertial, ours.gradient),
        ("Kalman–Bucy filter", partial(Case, "", "", "kalman_bucy"), small.prepare),
    ]:
        sides = {"kfjax": work, _YARDSTICK: peer_jax.dynamax_gradient}
        yield Row("first", f"first {label}", problem, sides, fresh=True)


ROWS = [*_own_noise(), *_learning(), *_nonlinear(), *_lags(), *_scans(), *_first_calls()]
