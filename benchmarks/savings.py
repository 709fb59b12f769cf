"""python -m benchmarks.savings: what each fast path earns, timed with it and without it.

A saving is switched off by changing the plan that a call gets, or one threshold. Both ways must
give the same numbers. All work runs on one thread, in float64. The last column says whether a
kernel ran each way, since a saving that only the scan uses earns nothing where one does.
"""

import argparse
import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import kfjax as kf
from benchmarks import report, timing
from kfjax.check.comparison import first_call
from kfjax.core import tuning
from kfjax.learning import evaluation, objective
from kfjax.methods.kalman import filtering
from kfjax.methods.kalman.linear import score
from kfjax.runtime import deciding, live, structure


class Saving(NamedTuple):
    work: str
    prepare: Callable  # makes the data, and returns the call that is timed
    switched_off: Callable  # makes a context manager
    first_call: bool = False  # the saving is in the wait for the compiler
    kernels: str = "auto"
    tolerance: float = 1e-8


def planned(**changes):
    """Every plan, with these fields changed where it has them."""
    make_plan = deciding.make_plan

    def changed(*arguments):
        plan = make_plan(*arguments)
        return dataclasses.replace(plan, **{k: a for k, a in changes.items() if hasattr(plan, k)})

    return lambda: mock.patch.object(deciding, "make_plan", changed)


def patched(module, **values):
    return lambda: mock.patch.multiple(module, **values)


def readings(*shape):
    return np.random.default_rng(0).normal(size=shape)


def dense(states, sensors):
    F, H = np.split(readings(states + sensors, states), [states])
    return kf.Model(F=0.7 * F / states**0.5, H=H, Q=1.0, R=1.0, P0=1.0)


def track(**options):
    return kf.models.constant_velocity(2, dt=1.0, P0=1.0, **options)


def with_own_noise(model, runs):
    return model.replace(R=kf.PerRun(np.linspace(1, 2, runs)))


def with_moving_sensors(model, steps):
    return model.replace(H=kf.PerStep(readings(steps, *model.H.shape)))


def seasonal(period, **options):
    return kf.models.combine(
        kf.models.local_trend(**options), kf.models.seasonal(period, **options)
    )


def means(verb, model, *shape):
    y = readings(*shape, model.observation_size)
    return lambda: verb(model, y).mean


def likelihood(model, *shape):
    return functools.partial(kf.log_likelihood, model, readings(*shape, model.observation_size))


def gradient(model, *shape):
    y = readings(*shape, model.observation_size)
    slope = jax.jit(jax.grad(lambda R, y: kf.log_likelihood(model.replace(R=R), y).sum()))
    return lambda: slope(model.R, y)


def live_loop():
    model, y = track(), readings(200, 2)

    def loop():
        belief = None
        for reading in y:
            belief = kf.predict(model, kf.update(model, belief, reading))
        return belief.mean

    return loop


def study():
    return lambda: kf.monte_carlo(0, track(), runs=8192, steps=100).mse


def fit(runs, steps, **options):
    y = np.asarray(kf.simulate(0, track(R=2.0), steps, runs=runs)[1])
    return lambda: kf.fit(track(), y, {"Q": "scale", "R": "diagonal"}, **options).log_likelihood


def variances(model, runs, steps):
    y = np.asarray(kf.simulate(0, model.replace(Q=0.3), steps, runs=runs)[1])
    return lambda: kf.fit(model, y, {"Q": "diagonal", "R": "diagonal"}).log_likelihood


def ragged():
    model, y = dense(12, 2), [readings(n, 2) for n in np.geomspace(10, 300, 500).astype(int)]
    return lambda: kf.log_likelihood(model, y)


def new_lengths():
    model = dense(20, 2)
    return lambda: [kf.log_likelihood(model, readings(steps, 2)) for steps in (66, 72, 78, 84, 90)]


def by_autodiff():
    return mock.patch.object(filtering, "reduced_log_likelihood", score.reduced_log_likelihood.fun)


SAVINGS = {
    "direct kernel": Saving(
        "a filter of 64 × 100",
        lambda: means(kf.filter, track(), 64, 100),
        planned(direct=None),
    ),
    "live kernel": Saving("200 live steps", live_loop, patched(live, prepare_step=lambda *_: None)),
    "a study's own kernel": Saving("8192 × 100", study, planned(direct=None), tolerance=1e-6),
    "separate fits' kernel": Saving(
        "512 fits of 100 steps",
        lambda: fit(512, 100, per_run=True),
        patched(tuning, KERNEL_PARAMETERS=0),
    ),
    "closed-form score": Saving(
        "a gradient of 16 states, 64 × 100",
        lambda: gradient(dense(16, 4), 64, 100),
        by_autodiff,
    ),
    "scores of variances alone": Saving(
        "a fit of diagonal Q and R, 20 states, 64 × 200",
        lambda: variances(dense(20, 10), 64, 200),
        patched(evaluation, _with_diagonal_changes=lambda objective: objective),
    ),
    "shared ends": Saving(
        "500 runs of 10 to 300 steps",
        ragged,
        planned(ends_apart=False),
    ),
    "handover": Saving(
        "53 diffuse states, 2000 steps",
        lambda: means(kf.filter, seasonal(52), 2000),
        planned(shortcut=None),
    ),
    "the optimiser in NumPy": Saving(
        "a first fit", lambda: fit(8, 100), planned(steps_in_numpy=False), first_call=True
    ),
    "padding": Saving(
        "the scan's first calls at five lengths, 20 states",
        new_lengths,
        planned(padded_steps=None),
        first_call=True,
        kernels="scan",
    ),
    "blocks": Saving(
        "the scan under jit, 4096 × 100",
        lambda: jax.jit(means(kf.filter, with_own_noise(track(), 4096), 4096, 100)),
        patched(tuning, UNSPLIT=2**30),
        kernels="scan",
    ),
    "the stop at the steady state": Saving(
        "20 states, 10,000 steps",
        lambda: likelihood(dense(20, 4), 10_000),
        patched(tuning, SETTLE_STEPS=2**30),
    ),
    "the adjoint smoother": Saving(
        "64 states, 1000 steps",
        lambda: means(kf.smooth, dense(64, 4), 1000),
        planned(shortcut=None),
    ),
    "known zeros under jit": Saving(
        "a gradient of 53 seasonal states, 500 steps",
        lambda: gradient(seasonal(52, P0=1.0), 500),
        patched(structure, find_pattern=lambda _: None),
    ),
    "collapsed sensors": Saving(
        "100 sensors of 4 states, 500 steps",
        lambda: likelihood(dense(4, 100), 500),
        patched(tuning, COLLAPSED_SENSORS=2**30),
    ),
    "sequential sensors": Saving(
        "100 moving sensors of 4 states, 500 steps",
        lambda: likelihood(with_moving_sensors(dense(4, 100), 500), 500),
        patched(tuning, SEQUENTIAL_SENSORS=2**30),
    ),
    "compression of runs": Saving(
        "a fit of 100,000 × 20",
        lambda: fit(100_000, 20),
        patched(objective, pays=lambda *_: False),
    ),
}


def measure(saving, context, clock):
    """The result, the seconds of the first call or of the quickest later one, and what ran."""
    jax.clear_caches()
    with kf.threads(1), kf.kernels(saving.kernels), context():
        work, seconds = saving.prepare(), []
        began = clock()
        result, _, ran = first_call(work)
        first = clock() - began
        while len(seconds) < 2 or (sum(seconds) < 0.5 and len(seconds) < 200):
            began = clock()
            jax.block_until_ready(work())
            seconds.append(clock() - began)
    return result, first if saving.first_call else min(seconds), ran.partition(",")[0]


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.savings", description=__doc__)
    parser.add_argument("only", nargs="*", help="words from the names of some savings")
    parser.add_argument("--cpu-time", action="store_true", help=timing.HELP)
    options = parser.parse_args(arguments)
    clock = timing.choose_clock(options.cpu_time)
    jax.config.update("jax_enable_x64", True)
    print(report.setting() + timing.NOTE * options.cpu_time)
    headings = ["saving", "work", "with it, ms", "without it, ms", "ratio", "ran with; without"]
    print(report.markdown([headings, ["---"] * len(headings)]))
    for name, saving in SAVINGS.items():
        if any(word in name for word in options.only or [""]):
            expected, without, ran_without = measure(saving, saving.switched_off, clock)
            result, with_it, ran = measure(saving, contextlib.nullcontext, clock)
            np.testing.assert_allclose(result, expected, saving.tolerance, saving.tolerance)
            figures = f"{1e3 * with_it:.2f} | {1e3 * without:.2f} | {without / with_it:.1f}"
            print(f"| {name} | {saving.work} | {figures} | {ran}; {ran_without} |", flush=True)


if __name__ == "__main__":
    main()
