"""python -m benchmarks.precision: the error of float32, against float64 on the same data."""

import jax
import numpy as np

import kfjax as kf
from benchmarks import report


def problems():
    def drawn(model, steps):
        return np.asarray(kf.simulate(0, model, steps)[1])

    motion = kf.models.motion()
    stable = motion.replace(F=[[0.99, 0.1], [0, 0.9]])
    y = drawn(motion, 200)
    yield "motion, 200 steps", motion, y
    yield "a stable model, 1,000,000 steps", stable, drawn(stable, 10**6)
    for offset in (1e3, 1e5):
        yield f"motion, offset {offset:,.0f}", motion.replace(m0=[offset, 0]), y + offset
    for P0 in (1e4, 1e8):
        yield f"motion, P0 = {P0:,.0f}", motion.replace(P0=P0), y
    yield "motion, diffuse prior", motion.replace(diffuse=True), y


def errors(model, y, form):
    """The worst over steps and states: of means in standard deviations, of variances relative."""
    rough = kf.smooth(model, y.astype(np.float32), form=form)
    exact = kf.smooth(model, y, form="sqrt")
    if not rough.ok:
        return ["`ok` False"] * 3
    found = (
        (rough.mean - exact.mean) / exact.std,
        rough.std**2 / exact.std**2 - 1,
        rough.log_likelihood / exact.log_likelihood - 1,
    )
    return [f"{np.abs(error).max():.0e}" for error in found]


def main():
    jax.config.update("jax_enable_x64", True)
    print(report.setting())
    print("| data | mean | variance | log-likelihood | mean, sqrt | variance, sqrt |")
    print("| --- " * 6 + "|")
    for label, model, y in problems():
        cells = [label, *errors(model, y, "joseph"), *errors(model, y, "sqrt")[:2]]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
