"""What is measured, and the data that every library is given."""

from dataclasses import dataclass, replace

import numpy as np

BATCHED = ("dynamax",)


@dataclass(frozen=True)
class Case:
    group: str
    label: str
    work: str
    peers: tuple[str, ...] = BATCHED
    target: float | None = 1  # the ratio to the fastest peer that must be reached
    runs: int = 4096
    steps: int = 200
    n: int = 4
    m: int = 2
    per_run: bool = False
    gaps: bool = False
    varying: bool = False
    dtype: str = "float64"
    tolerance: float = 1e-6  # dynamax adds 1e-9 to what it inverts

    def quick(self):
        """Small enough for a check of agreement."""
        statistical = self.work in ("study", "pooled_fit")
        return replace(
            self,
            runs=min(self.runs, 2000 if statistical else 8),
            steps=min(self.steps, 1100 if self.steps > 1000 else 30),
        )


def _cases():
    works = {"filter": "filtered means", "smooth": "smoothed means", "gradient": "gradient"}
    for per_run, targets in ((False, (2, 2, 3)), (True, (12, 10, 10))):
        kind = "Q, R per run" if per_run else "shared model"
        for (work, what), target in zip(works.items(), targets, strict=True):
            yield Case("headline", f"{kind}: {what}", work, target=target, per_run=per_run)
    singles = ("dynamax", "statsmodels", "kalman-py")
    yield Case("headline", "one run of 200,000 steps", "filter", singles, 5, runs=1, steps=200_000)
    yield Case("headline", "a whole study", "study", target=4, tolerance=0.2)

    others = ("statsmodels", "simdkalman", "filterpy", "kalman-py", "torch-kf", "cuthbert")
    yield Case("peers", "256 runs, shared model", "filter", ("dynamax", *others), runs=256)

    for per_run in (False, True):
        kind = "per run" if per_run else "shared"
        for label, sizes in {
            "n = 2": {"n": 2, "m": 1},
            "n = 12": {"n": 12, "m": 6, "runs": 256 if per_run else 1024},
            "n = 40": {"n": 40, "m": 20, "runs": 32 if per_run else 1024},
            "m = 50": {"m": 50, "runs": 32 if per_run else 1024},
            "time-varying": {"varying": True},
            "float32": {"dtype": "float32", "tolerance": 1e-3},
            "64 runs": {"runs": 64},
            "100,000 runs of 20 steps": {"runs": 100_000, "steps": 20},
        }.items():
            yield Case("sizes", f"{label}, {kind}", "filter", per_run=per_run, **sizes)
    yield Case("sizes", "1 run", "filter", runs=1)
    yield Case("sizes", "gaps per run", "filter", gaps=True)
    yield Case("sizes", "n = 12, per run: gradient", "gradient", n=12, m=6, runs=256, per_run=True)

    yield Case("forms", "shared model: fixed_lag, lag 5", "fixed_lag", (), None)
    yield Case("forms", "shared model: square-root filter", "sqrt")
    yield Case("forms", "Q, R per run: square-root filter", "sqrt", per_run=True)

    fitters = ("dynamax-em", "dynamax-sgd")
    yield Case("learning", "pooled Q and R", "pooled_fit", fitters, 10, tolerance=1e-5)
    separate = {"runs": 1000, "n": 1, "m": 1, "tolerance": 1e-4}
    yield Case(
        "learning", "1000 local-level fits", "separate_fits", ("statsmodels",), 20, **separate
    )

    yield Case("riccati", "4096 DAREs", "dare", ("scipy",), 20, steps=1, tolerance=1e-9)
    yield Case("riccati", "Kalman–Bucy", "kalman_bucy", ("scipy",), tolerance=1e-8)

    for work in ("extended", "unscented"):
        yield Case("nonlinear", f"{work} filter, radar", work, target=5, n=5, tolerance=1e-4)

    for runs in (10**4, 10**5, 10**6):
        yield Case("scaling", f"study of {runs:,} runs", "study", (), None, runs=runs, n=2, m=1)
    for runs, steps in ((4096, 200), (40_960, 200), (4096, 2000)):
        for work in ("filter", "likelihood"):
            yield Case("scaling", f"{work}, {runs:,} × {steps}", work, (), None, runs, steps)


CASES = list(_cases())


def linear_problem(case):
    """Constant velocity in n / 2 dimensions, as a dict of arrays, and data drawn from it."""
    rng = np.random.default_rng(0)
    n, m, runs, steps = case.n, case.m, case.runs, case.steps
    F = np.eye(n) + (0.1 * np.eye(n, k=n // 2) if n > 1 else 0)
    H = np.eye(m, n) if m <= n else rng.normal(size=(m, n))
    fields = {"F": F, "H": H, "Q": 0.1 * np.eye(n), "R": 0.5 * np.eye(m)}
    fields |= {"m0": np.zeros(n), "P0": np.eye(n)}
    if case.work == "study":
        return fields, None

    x, y = rng.normal(size=(runs, n)), np.empty((runs, steps, m))
    for t in range(steps):
        y[:, t] = x @ H.T + 0.5**0.5 * rng.normal(size=(runs, m))
        x = x @ F.T + 0.1**0.5 * rng.normal(size=(runs, n))
    if case.per_run:
        for name in "QR":
            fields[name] = fields[name] * rng.uniform(0.5, 2, (runs, 1, 1))
    if case.varying:
        fields["H"] = H + 0.1 * rng.normal(size=(steps, m, n))
        fields["F"] = F + 0.01 * rng.normal(size=(steps, n, n))
    if case.work.endswith(("fit", "fits")):
        fields["Q"], fields["R"] = 10 * fields["Q"], fields["R"] / 10
    fields = {name: value.astype(case.dtype) for name, value in fields.items()}
    if case.gaps:
        fields["seen"] = rng.random((runs, steps, 1)) > 0.2
    return fields, y.astype(case.dtype)


def riccati_problems(case):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(case.runs, 4, 4)) / 2, rng.normal(size=(case.runs, 4, 2))
    return a, b, np.eye(4), np.eye(2)


def radar_problem(case):
    """The model, and data in which the bearing never wraps, since dynamax cannot wrap it."""
    import kfjax as kf

    model = kf.models.coordinated_turn(dt=0.1)
    return model, kf.simulate(0, model, case.steps, runs=case.runs)[1]


def floor_bytes(case):
    """What any filter must move: read y and write the means."""
    moved = case.runs * case.steps * (case.m + case.n) * np.dtype(case.dtype).itemsize
    return moved if case.work in ("filter", "smooth", "sqrt", "fixed_lag") else None
