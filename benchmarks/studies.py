"""The coverage of a study's intervals, and a sweep's time: ``python -m benchmarks.studies``."""

import argparse
import functools
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import kfjax as kf

WHITE = kf.Model(F=0, H=1, Q=1, R=1, P0=1)  # y / 2 has independent errors of variance one half
STEPS = 10
GRID = {"bearing": np.geomspace(0.002, 0.2, 8).tolist(), "dt": [0.5, 1.0, 2.0]}


def losing(share):
    """An estimator whose error has a variance of 200.5 in this share of the runs."""

    def estimator(y, key):
        lost = jax.vmap(lambda key: jax.random.bernoulli(key, share))(key)
        return y / 2 * jnp.where(lost, 21, 1)[:, None, None]

    return estimator


def coverage(share, runs, studies):
    """Of the average, of 1.96 standard errors about it, of a step's band, and of the lost share."""
    work = functools.partial(kf.monte_carlo, truth=WHITE, runs=runs, steps=STEPS)
    keys = jax.random.split(jax.random.key(0), studies)
    each = jax.jit(lambda keys: jax.lax.map(lambda k: work(k, estimator=losing(share)), keys))
    batch, rmse = jax.device_get(each(keys)), (0.5 + 200 * share) ** 0.5
    over = scipy.stats.chi2.sf(STEPS / np.array([0.5, 200.5]), STEPS) @ [1 - share, share]
    held = []
    for i in range(studies):
        study = jax.tree.map(lambda a, i=i: a[i], batch)
        average, lost = study.errors().average(), study.errors().lost(1)
        step = study.to_frame(by="step").iloc[0]
        plain = abs(average.value - rmse) < 1.96 * average.stderr
        ends = average.low <= rmse <= average.high, step.low <= rmse <= step.high
        held.append([ends[0], plain, ends[1], lost.low <= over <= lost.high])
    return np.mean(held, 0)


def radar(bearing, dt):
    start = {"m0": [300, 300, -15, 5, 0.05], "P0": [100**2, 100**2, 4, 4, 1e-4]}
    return kf.models.coordinated_turn(dt=dt, R=[1.0, bearing**2], **start)


def study_the_grid(way, lengths):
    methods = kf.Extended(), kf.Extended(iterations=3), kf.Unscented(), kf.Cubature()
    filters = {str(method): functools.partial(kf.filter, method=method) for method in methods}
    filters["gated"] = functools.partial(kf.filter, gate=0.999)
    filters["mistuned"] = lambda y, truth: kf.filter(truth.replace(R=4 * truth.R), y)
    options = {"runs": 500, "estimator": filters, "progress": False}

    def steps(dt):
        return round(60 / dt) if lengths == "three" else 60

    if way == "sweep":
        return kf.sweep(0, radar, GRID, steps=steps, **options)
    cells = [(bearing, dt) for bearing in GRID["bearing"] for dt in GRID["dt"]]
    return [kf.monte_carlo(0, radar(*cell), steps=steps(cell[1]), **options) for cell in cells]


def seconds_in_a_new_process(*arguments):
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", __spec__.name, "--grid", *arguments], check=True)
    return time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=2000, help="for each row of coverage")
    parser.add_argument("--grid", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.grid:
        jax.block_until_ready(study_the_grid(*options.grid))
        return
    print("| tracks lost | runs | `average` | ± 1.96 `stderr` | a step's band | `lost` |")
    for share, runs in ((0.0, 50), (0.0, 500), (0.1, 500), (0.01, 500), (0.01, 50)):
        shares = " | ".join(f"{each:.1%}" for each in coverage(share, runs, options.studies))
        print(f"| {share:.0%} | {runs} | {shares} |", flush=True)
    print("\n| lengths | `sweep`, s | a loop of `monte_carlo`, s |")
    for lengths in ("one", "three"):
        times = (seconds_in_a_new_process(way, lengths) for way in ("sweep", "loop"))
        print(f"| {lengths} | {' | '.join(f'{each:.0f}' for each in times)} |", flush=True)


if __name__ == "__main__":
    main()
