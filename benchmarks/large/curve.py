"""The time of a filter's step against the number of states: its rows, its table and its figure."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks import report
from benchmarks.large import floor, ours, peer_jax, peer_numpy, problems
from benchmarks.large.rows import Row

# Odd sizes, and those on each side of a power of two, are where a step in the curve would show.
SIZES = (2, 3, 4, 6, 8, 9, 11, 13, 16, 17, 21, 24, 31, 32, 33, 41, 48, 63, 64, 65, 81, 101, 128)
_SIDES = {"kfjax": ours.filtered, "NumPy": peer_numpy.filtered, "dynamax": peer_jax.dynamax}
_COLOURS = {"kfjax": "#0072B2", "NumPy": "#009E73", "dynamax": "#E69F00", "the C floor": "0.45"}


class Kind(NamedTuple):
    problem: Callable
    size: Callable  # the runs and the steps, for so many states
    sides: dict[str, Callable]


KINDS = {
    # A run of over 1000 steps would stop finding its covariances once they had settled.
    "one run": Kind(problems.shared, lambda n: (1, 1000 if n <= 48 else 200), _SIDES),
    "shared covariances": Kind(problems.shared, lambda n: (1024, 400 if n <= 8 else 100), _SIDES),
    "Q for each run": Kind(
        problems.own_noise,
        lambda n: (problems.usual_runs(n), 100 if n <= 64 else 30),
        _SIDES | {"the C floor": floor.filtered},
    ),
}


def _label(name, n):
    return f"{name}, n = {n}"


def rows(sizes):
    for name, kind in KINDS.items():
        for n in sizes:
            problem = partial(kind.problem, n, None, *kind.size(n))
            yield Row("curve", _label(name, n), problem, kind.sides, 1e-6)


def step_times(results, sizes):
    """Microseconds for a step of one run, by kind, side and n, from the results by label."""
    times = {}
    for name, kind in KINDS.items():
        for n in sizes:
            for side, entry in results.get(_label(name, n), {}).items():
                if "seconds" in entry:
                    step = 1e6 * report.median(entry) / np.prod(kind.size(n))
                    times.setdefault(name, {}).setdefault(side, {})[n] = step
    return times


def table(name, sides):
    lines = [[f"{name}: n", *(f"{side}, µs" for side in sides)], ["---"] * (1 + len(sides))]
    for n in sides["kfjax"]:
        lines.append([str(n), *(f"{each[n]:.3g}" if n in each else "" for each in sides.values())])
    return report.markdown(lines)


def plot(times, path):
    from matplotlib.figure import Figure

    figure = Figure((2.7 * len(times) + 0.5, 2.9), layout="constrained")
    axes, lines = figure.subplots(1, len(times), squeeze=False)[0], {}
    for ax, (name, sides) in zip(axes, times.items(), strict=True):
        for side, steps in sides.items():
            style = {"marker": ".", "zorder": 3} if side == "kfjax" else {"linewidth": 1}
            (lines[side],) = ax.loglog(*zip(*steps.items(), strict=True), c=_COLOURS[side], **style)
        ticks = 2 ** np.arange(1, 8)
        ax.set_xticks(ticks, map(str, ticks))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()
        ax.set_title(name, fontsize="medium")
        ax.set_xlabel("states")
        ax.grid(alpha=0.2)
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("µs for a step of a run")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)
