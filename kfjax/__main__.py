"""``python -m kfjax``: simulate, filter and learn, and report on it."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import kfjax as kf
from kfjax.check.report import check
from kfjax.compiler import devices
from kfjax.core.text import table
from kfjax.plot.canvas import import_pyplot

_RUNS, _STEPS = 5000, 200
_STATES = ("position", "velocity")


def _measure(model: kf.Model) -> kf.Study:
    study = kf.monte_carlo(0, model, runs=_RUNS, steps=_STEPS)
    columns = (np.asarray(a)[-1] for a in (study.mse, study.mse_stderr, study.variance))
    print(f"Motion on a line, {_RUNS} runs of {_STEPS} steps: the error at the last step")
    rows = list(zip(_STATES, *columns, strict=True))
    print(table(("", "measured MSE", "std. error", "predicted variance"), rows))
    print(study.summary().splitlines()[-1])
    return study


def _learn(title: str, start: kf.Model, y: Any, reference: str, values: dict[str, float]) -> kf.Fit:
    fit = kf.fit(start, y)
    rows = [
        (name, getattr(start, name).item(), fit.params[name].item(), fit.stderr[name].item(), value)
        for name, value in values.items()
    ]
    print(f"\n{title}")
    print(table(("", "start", "learned", "std. error", reference), rows))
    print(f"After {fit.steps} steps: {fit.reason}. Log-likelihood {fit.log_likelihood:.3f}.")
    return fit


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the main job."""
    parser = argparse.ArgumentParser(prog="python -m kfjax", description=__doc__)
    parser.add_argument("--plot", metavar="FILE", type=Path, help="also draw it, to this image")
    parser.add_argument(
        "--check", action="store_true", help="instead, check and time this device's kernels"
    )
    options = parser.parse_args(arguments)
    path = options.plot
    if path is not None:
        try:
            figure, axes = import_pyplot().subplots(2, 2, figsize=(13, 6.5), layout="constrained")
        except ImportError as error:
            parser.error(str(error))
        if (
            not path.parent.is_dir()
            or path.suffix[1:] not in figure.canvas.get_supported_filetypes()
        ):
            parser.error(
                f"--plot is {path}; expected a .png, .svg or .pdf in a folder that exists."
            )

    print(f"kfjax {kf.__version__}, JAX {jax.__version__}, on {jax.devices()[0].device_kind}\n")
    if options.check:
        with jax.enable_x64(False):
            agreed = check()
        if not agreed:
            parser.exit(1, "Do not use the kernels here: run under kf.kernels('scan').\n")
        return
    jax.config.update("jax_enable_x64", devices.default().widest_float is np.float64)
    model, (year, flow) = kf.models.motion(), kf.datasets.nile()
    study = _measure(model)
    x, y = kf.simulate(0, model, _STEPS, runs=_RUNS)
    title, truth = "Q and R learned from those runs", {"Q": 1.0, "R": 0.1}
    fit = _learn(title, model.replace(Q=100.0, R=0.001), y, "true", truth)
    title = "Q and R learned from the Nile's flow, 1871 to 1970, beside Durbin and Koopman's"
    nile = _learn(title, kf.models.local_level(), flow, "published", {"Q": 1469.1, "R": 15099.0})

    if path is not None:
        kf.plot.estimate(kf.filter(model, y[0, :80]), y=y[0, :80], truth=x[0, :80], ax=axes[0, 0])
        axes[0, 0].set(title="One run, filtered", ylabel="position")
        kf.plot.mse(study, names=_STATES, ax=axes[0, 1]).set(title=f"Error over {_RUNS} runs")
        kf.plot.history(fit, ax=axes[1, 0]).set(title="Learning Q and R from a wrong start")
        kf.plot.estimate(kf.smooth(nile.model, flow), y=flow, times=year, ax=axes[1, 1])
        axes[1, 1].set(title="The Nile, smoothed", xlabel="year", ylabel="flow (10⁸ m³)")
        figure.savefig(path, dpi=110)
        print(f"\nWrote {path}")


if __name__ == "__main__":
    main()
