"""python -m benchmarks.crossovers: the filter with elementwise products, and with the library's."""

import timeit

import jax

import kfjax as kf
from benchmarks import ours, report
from benchmarks.cases import Case
from kfjax.core import tuning

SIZES = (4, 8, 12, 16, 24, 32)
KINDS = {
    "one run": ({"runs": 1}, ("ELEMENTWISE_SINGLE",)),
    "shared model": ({"runs": 480}, ("ELEMENTWISE_SHARED",)),
    "Q, R per run": ({"runs": 96, "per_run": True}, ("ELEMENTWISE_SHARED", "ELEMENTWISE_LANES")),
}


@kf.kernels("scan")
def seconds(case, limits, limit):
    usual = {name: getattr(tuning, name) for name in limits}
    vars(tuning).update(dict.fromkeys(limits, limit))
    jax.clear_caches()
    work = ours.prepare(case)
    best = min(timeit.repeat(lambda: jax.block_until_ready(work()), number=1, repeat=6))
    vars(tuning).update(usual)
    return best


def main():
    jax.config.update("jax_enable_x64", True)
    print(report.setting())
    print(f"| library time over elementwise time, n = | {' | '.join(map(str, SIZES))} |")
    print("| --- " * (len(SIZES) + 1) + "|")
    for kind, (options, limits) in KINDS.items():
        cases = [
            Case("", "", "filter", steps=100, n=n, m=n // 2, jit=True, **options) for n in SIZES
        ]
        ratios = [seconds(c, limits, c.n - 1) / seconds(c, limits, c.n) for c in cases]
        print(f"| {kind} | {' | '.join(f'{ratio:.1f}' for ratio in ratios)} |", flush=True)


if __name__ == "__main__":
    main()
