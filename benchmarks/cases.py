"""What is measured, and the data that every library is given."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

BATCHED = ("dynamax",)


@dataclass(frozen=True)
class Case:
    group: str
    label: str
    work: str
    peers: tuple[str, ...] = BATCHED
    runs: int = 4096
    steps: int = 200
    n: int = 4
    m: int = 2
    per_run: bool = False
    gaps: bool = False
    varying: bool = False
    dtype: str = "float64"
    tolerance: float | None = 1e-6  # dynamax adds 1e-9 to what it inverts; None for a yardstick
    misses: tuple[str, ...] = ()  # a peer for each fit in which it stops short of the maximum
    jit: bool = False  # kfjax is called under the user's own jit, as the JAX peers always are
    fresh: bool = False  # each timing is the first call of a new process
    sample: int = 0  # particles or members

    def compares(self, library):
        return self.tolerance is not None

    def in_float32(self):
        tolerance = self.tolerance and max(self.tolerance, 1e-3)
        return replace(self, dtype="float32", tolerance=tolerance)

    def quick(self):
        """Small enough for a check of agreement."""
        statistical = self.work in ("study", "pooled_fit")
        return replace(
            self,
            runs=min(self.runs, 2000 if statistical else 8),
            steps=min(
                self.steps, 1100 if self.steps > 1000 else 144 if "airline" in self.work else 30
            ),
        )


def _main_works(group, **options):
    works = {"filter": "filtered means", "smooth": "smoothed means", "gradient": "gradient"}
    for per_run, (work, what) in itertools.product((False, True), works.items()):
        label = f"{'Q, R per run' if per_run else 'shared model'}: {what}"
        yield Case(group, label + ", under jit" * bool(options), work, per_run=per_run, **options)


def _cases():
    yield from _main_works("headline")
    singles = ("dynamax", "statsmodels", "kalman-py")
    yield Case("headline", "one run of 200,000 steps", "filter", singles, runs=1, steps=200_000)
    yield Case("headline", "a whole study", "study", tolerance=0.2)
    yield from _main_works("jit", jit=True)

    yield Case("first", "first smooth: mean, std and ok", "smooth_usual", fresh=True)
    yardstick = {"peers": ("dynamax-gradient",), "fresh": True, "tolerance": None}
    yield Case("first", "first Nile fit, with its summary", "nile", **yardstick)
    yield Case("first", "the same again, one step shorter", "nile_again", **yardstick)
    yield Case("first", "the README's example", "readme", **yardstick)
    yield Case("first", "first unscented radar: mean, std and ok", "radar_usual", **yardstick)
    yield Case("first", "first 200 ARMA(2, 1) fits", "arma", runs=200, **yardstick)

    live = {"peers": ("numpy",), "runs": 1, "steps": 1000, "tolerance": 1e-9}
    yield Case("live", "1000 live steps", "live", **live | {"peers": ("numpy", "fast-kalman")})
    yield Case("live", "with a new dt, by replace", "live_replace", **live)
    yield Case("live", "with a new dt, by a ready model", "live_ready", **live)

    others = ("statsmodels", "simdkalman", "filterpy", "kalman-py", "torch-kf", "cuthbert")
    yield Case("peers", "256 runs, shared model", "filter", ("dynamax", *others), runs=256)
    yield Case("peers", "the same, the last state alone", "last", ("fast-kalman",), runs=256)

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
            "201 steps": {"steps": 201},  # without a kernel, padded by a quarter
            "100,000 runs of 20 steps": {"runs": 100_000, "steps": 20},
        }.items():
            yield Case("sizes", f"{label}, {kind}", "filter", per_run=per_run, **sizes)
    yield Case("sizes", "1 run", "filter", runs=1)
    yield Case("sizes", "gaps per run", "filter", gaps=True)
    yield Case("sizes", "n = 12, per run: gradient", "gradient", n=12, m=6, runs=256, per_run=True)

    yield Case("forms", "shared model: every field", "everything", ())
    yield Case("forms", "Q, R per run: every field", "everything", (), per_run=True)
    yield Case("forms", "shared model: fixed_lag, lag 5", "fixed_lag", ())
    yield Case("forms", "shared model: square-root filter", "sqrt")
    yield Case("forms", "Q, R per run: square-root filter", "sqrt", per_run=True)

    fitters = ("dynamax-em", "dynamax-sgd")
    yield Case("learning", "pooled Q and R", "pooled_fit", fitters, tolerance=1e-5)
    separate = {"runs": 1000, "n": 1, "m": 1, "tolerance": 1e-4}
    yield Case("learning", "1000 local-level fits", "separate_fits", ("statsmodels",), **separate)
    network = {"runs": 32, "steps": 50, "n": 2, "m": 1, "fresh": True, "tolerance": 1e-3}
    yield Case("learning", "2,000 network weights, first call", "network", ("optax",), **network)

    statistics = {"peers": ("statsmodels",), "runs": 1}
    fitters = ("statsmodels", "ssfortran")
    yield Case("series", "monthly CO2, 13 states: fit with errors", "co2_fit", fitters, runs=1)
    yield Case("series", "weekly CO2, 53 states: smooth", "co2_smooth", **statistics)
    yield Case("series", "a drifting regression: fit", "regression", steps=500, **statistics)
    arma = {"runs": 200, "tolerance": 1e-4, "misses": ("rustima",)}
    yield Case("series", "200 ARMA(2, 1) fits", "arma", ("statsmodels", "rustima"), **arma)
    airline = {"peers": ("rustima",), "runs": 48, "steps": 144, "tolerance": 1e-4}
    yield Case("series", "48 airline fits", "airline", **airline)
    yield Case("series", "the same, differenced first", "airline_differenced", **airline)
    sensors = {"steps": 500, "n": 5, "m": 200, "tolerance": 1e-9}
    yield Case("series", "200 sensors with gaps: likelihood", "sensors", **sensors, **statistics)
    yield Case("tracking", "IMM of 3 modes, 64 runs", "imm", ("filterpy",), 64, tolerance=1e-9)
    yield Case("riccati", "4096 DAREs", "dare", ("scipy",), steps=1, tolerance=1e-9)
    yield Case("riccati", "Kalman–Bucy", "kalman_bucy", ("scipy",), tolerance=1e-8)

    for work in ("extended", "unscented"):
        yield Case("nonlinear", f"{work} filter, radar", work, n=5, tolerance=1e-4)

    particles, members = ("cuthbert", "cuthbert-jax"), ("cuthbert", "cuthbert-subspace")
    for jit, (label, work, peers, runs, n, sample) in itertools.product(
        (False, True),
        [
            ("growth, 1,000 particles", "growth", particles, 64, 1, 1000),
            ("growth, 100 particles", "growth", particles, 256, 1, 100),
            ("radar, 10,000 particles", "turn", particles, 8, 5, 10_000),
            ("Lorenz-96, 40 states, 40 members", "lorenz", members, 32, 40, 40),
            ("Lorenz-96, 100 states, 200 members", "lorenz", members[:1], 8, 100, 200),
        ],
    ):
        options = {"sample": sample, "jit": jit, "tolerance": 0.15}
        yield Case("sampling", label + ", under jit" * jit, work, peers, runs, 100, n, **options)

    for runs in (10**4, 10**5, 10**6):
        yield Case("scaling", f"study of {runs:,} runs", "study", (), runs=runs, n=2, m=1)
    for runs, steps in ((4096, 200), (40_960, 200), (4096, 2000)):
        for work in ("filter", "likelihood"):
            yield Case("scaling", f"{work}, {runs:,} × {steps}", work, (), runs, steps)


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


NETWORK_STEPS = 200


def network_problem(case):
    """A small network as the dynamics: its weights, the model that they give, and data."""
    import jax.numpy as jnp

    import kfjax as kf

    rng, hidden = np.random.default_rng(0), 400
    weights = {name: 0.05 * rng.normal(size=(hidden, 2)) for name in ("into", "out")}
    weights["bias"] = np.zeros(hidden)

    def f(x, params):
        return 0.9 * x + 0.1 * jnp.tanh(params["into"] @ x + params["bias"]) @ params["out"]

    def build(params):
        fields = {"Q": 0.1, "R": 0.5, "m0": np.zeros(2), "P0": 1}
        return kf.NonlinearModel(f=f, h=lambda x: x[:1], params=params, **fields)

    return weights, build, linear_problem(case)[1] / 10


def live_problem(case):
    """The length of each step, the readings, and F and G of constant velocity for a length."""
    lengths = np.random.default_rng(0).uniform(0.05, 0.15, case.steps).tolist()
    eye, ahead, held = np.eye(4), np.eye(4, k=2), (np.eye(4, 2), np.eye(4, 2, k=-2))

    def matrices(dt):
        return eye + dt * ahead, dt**2 / 2 * held[0] + dt * held[1]

    return (
        lengths if case.work != "live" else [0.1] * case.steps,
        linear_problem(case)[1][0],
        matrices,
    )


def switching_problem(case):
    """The scale of Q in each mode, and the chances of going from one to another."""
    return (0.1, 1.0, 10.0), 0.85 * np.eye(3) + 0.05
