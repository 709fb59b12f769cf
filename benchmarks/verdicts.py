"""How often a study gives each verdict, over many seeds: ``python -m benchmarks.verdicts``."""

import argparse
import collections

import jax
import jax.numpy as jnp

import kfjax as kf

VERDICTS = ("is consistent", "cannot be judged", "is not consistent")


def scaled(truth, factor, threshold=-jnp.inf):
    """The filter, with its covariance times `factor` in runs whose first reading is high."""

    def estimator(y):
        found = kf.filter(truth, y)
        return found.mean, jnp.where(y[:, :1, :, None] > threshold, factor, 1) * found.cov

    return estimator


def cases():
    motion, heavy = kf.models.motion(), kf.StudentT(3)
    modes = kf.Switching([motion.replace(Q=0.01), motion.replace(Q=9)], [[0.98, 0.02], [0.1, 0.9]])
    yield "right", "Gaussian", motion, {}
    yield "right", "Laplace", motion, {"noise": "laplace"}
    for df in (5, 3, 2.2):
        yield "right", f"Student's t, df {df}", motion, {"noise": kf.StudentT(df)}
    yield "`imm`", "a rare mode", modes, {}
    for factor, text in ((1e-6, "a million"), (0.01, "100"), (0.1, "10")):
        label = f"{text} times too small in 3% of runs"
        yield label, "Gaussian", motion, {"estimator": scaled(motion, factor, 2)}
    for label, estimator in (
        ("1,000 times too small in 3% of runs", scaled(motion, 1e-3, 2)),
        ("halved", scaled(motion, 0.5)),
        ("doubled", scaled(motion, 2)),
    ):
        yield label, "Student's t, df 3", motion, {"estimator": estimator, "noise": heavy}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=2000)
    count = parser.parse_args().studies
    jax.config.update("jax_enable_x64", True)
    print("| claimed covariance | noise | consistent | cannot be judged | not consistent |")
    print("| --- " * 5 + "|")
    for label, noise, truth, options in cases():
        study = jax.jit(
            lambda seed, t=truth, o=options: kf.monte_carlo(seed, t, runs=500, steps=50, **o)
        )
        texts = (study(seed).summary() for seed in range(count))
        found = collections.Counter(word for text in texts for word in VERDICTS if word in text)
        shares = (f"{found[word] / count:.2%}" for word in VERDICTS)
        print("|", " | ".join([label, noise, *shares]), "|", flush=True)


if __name__ == "__main__":
    main()
