"""The work, done by the other peers. Each is imported only when it is measured."""

import numpy as np

from benchmarks.cases import (
    NETWORK_STEPS,
    linear_problem,
    live_problem,
    network_problem,
    riccati_problems,
    switching_problem,
)


def _unpack(case):
    fields, y = linear_problem(case)
    return *(fields[name] for name in ("F", "H", "Q", "R", "m0", "P0")), y


def statsmodels(case):
    from statsmodels.tsa.statespace import kalman_filter, structural

    F, H, Q, R, m0, P0, y = _unpack(case)

    def fit(series):
        model = structural.UnobservedComponents(series, "llevel", loglikelihood_burn=0)
        model.ssm.initialize_known(m0, P0)
        start = [R.item(), Q.item()]
        return model.loglike(model.fit(start, disp=False, return_params=True))

    matrices = {"design": H, "transition": F, "state_cov": Q, "obs_cov": R}

    def run(series):
        """It stores nothing but the filtered means."""
        model = kalman_filter.KalmanFilter(case.m, case.n, selection=np.eye(case.n), **matrices)
        model.bind(series)
        model.initialize_known(m0, P0)
        model.set_conserve_memory(kalman_filter.MEMORY_CONSERVE, memory_no_filtered_mean=False)
        return np.asarray(model.filter().filtered_state.T)

    return lambda: np.stack([(fit if case.work == "separate_fits" else run)(row) for row in y])


def simdkalman(case):
    import simdkalman

    F, H, Q, R, m0, P0, y = _unpack(case)
    model = simdkalman.KalmanFilter(F, Q, H, R)
    wanted = {"smoothed": False, "filtered": True, "covariances": False, "observations": False}
    return lambda: model.compute(y, 0, m0, P0, **wanted).filtered.states.mean


def filterpy(case):
    from filterpy.kalman import IMMEstimator, KalmanFilter

    F, H, Q, R, m0, P0, y = _unpack(case)

    def one_filter(scale=1):
        model = KalmanFilter(case.n, case.m)
        model.F, model.H, model.Q, model.R, model.x, model.P = F, H, scale * Q, R, m0, P0
        return model

    def run(series):
        return one_filter().batch_filter(series, update_first=True)[0]

    def interact(series):
        scales, transition = switching_problem(case)
        bank, means = IMMEstimator(list(map(one_filter, scales)), np.ones(3), transition), []
        for reading in series:
            bank.update(reading)
            means.append(bank.x.copy())
            bank.predict()
        return means

    return lambda: np.stack([(interact if case.work == "imm" else run)(row) for row in y])


def _one_step_earlier(F, Q, m0, P0):
    """The prior for a library that predicts before its first update."""
    back = np.linalg.inv(F)
    return back @ m0, back @ (P0 - Q) @ back.T


def kalman_py(case):
    import jax
    from kalman_py import KalmanFilter

    F, H, Q, R, m0, P0, y = _unpack(case)
    start, rows = _one_step_earlier(F, Q, m0, P0), [jax.device_put(row) for row in y]
    model = KalmanFilter(F, H, Q, R, *start)
    return lambda: [model.filter(row, backend="jax").means for row in rows]


def fast_kalman(case):
    """Its loop in C++ keeps only the last state, so that is all that it is compared on."""
    from kalman import LinearKalmanFilter

    def live():
        _, y, matrices = live_problem(case)
        F, G = matrices(0.1)
        flat = [
            a.ravel().tolist()
            for a in (np.zeros(4), np.eye(4), F, G @ G.T, np.eye(2, 4), np.eye(2))
        ]
        rows = y.tolist()

        def run():
            model = LinearKalmanFilter(4, 2, *flat)
            for reading in rows:
                model.correct(reading)
                model.predict()
            return np.array(model.x)

        return run

    if case.work == "live":
        return live()
    F, H, Q, R, m0, P0, y = _unpack(case)
    flat = [a.ravel().tolist() for a in (*_one_step_earlier(F, Q, m0, P0), F, Q, H, R)]

    def last(series):
        model = LinearKalmanFilter(case.n, case.m, *flat)
        model.update_many(series)
        model.predict()
        return model.x

    return lambda: np.array([last(series) for series in y])


def torch_kf(case):
    import torch
    import torch_kf

    F, H, Q, R, m0, P0, y = map(torch.as_tensor, _unpack(case))
    model, measures = torch_kf.KalmanFilter(F, H, Q, R), y.transpose(0, 1)[..., None].contiguous()
    start = torch_kf.GaussianState(m0.expand(case.runs, -1)[..., None], P0[None])

    def run():
        found = model.filter(start, measures, update_first=True, return_all=True)
        return found.mean[..., 0].transpose(0, 1).numpy()

    return run


def cuthbert(case):
    import cuthbert
    import jax
    import jax.numpy as jnp
    from cuthbert.gaussian import kalman

    from benchmarks.ours import compiled

    F, H, Q, R, m0, P0, y = _unpack(case)
    m0, P0 = _one_step_earlier(F, Q, m0, P0)

    def run(F, H, m0, roots, y):
        Q_root, R_root, P0_root = roots
        model = kalman.build_filter(
            m0,
            P0_root,
            lambda t: (F, jnp.zeros(case.n), Q_root),
            lambda t: (H, jnp.zeros(case.m), R_root, y[t]),
        )
        return cuthbert.filter(model, jnp.arange(case.steps), model.init_prepare()).mean[1:]

    roots = [np.linalg.cholesky(cov) for cov in (Q, R, P0)]
    return compiled(jax.vmap(run, (None, None, None, None, 0)), F, H, m0, roots, y)


def numpy(case):
    """The loop that one writes by hand, with the short form of the update."""
    lengths, y, matrices = live_problem(case)
    H, R, fixed = np.eye(2, 4), np.eye(2), matrices(0.1)
    fixed = fixed[0], fixed[1] @ fixed[1].T

    def run():
        x, P, (F, W) = np.zeros(4), np.eye(4), fixed
        for dt, reading in zip(lengths, y, strict=True):
            if case.work != "live":
                F, G = matrices(dt)
                W = G @ G.T
            S = H @ P @ H.T + R
            K = np.linalg.solve(S, H @ P).T
            x, P = F @ (x + K @ (reading - H @ x)), F @ (P - K @ S @ K.T) @ F.T + W
        return x

    return run


def optax(case):
    """A user's own loop over kfjax's likelihood."""
    import jax
    import optax

    import kfjax as kf

    weights, build, y = network_problem(case)
    optimizer = optax.adam(0.01)

    @jax.jit
    def step(params, memory):
        loss, slope = jax.value_and_grad(lambda p: -kf.log_likelihood(build(p), y).sum() / y.size)(
            params
        )
        change, memory = optimizer.update(slope, memory)
        return optax.apply_updates(params, change), memory, loss

    def run():
        state, losses = (weights, optimizer.init(weights)), []
        for _ in range(NETWORK_STEPS + 1):
            *state, loss = step(*state)
            losses.append(loss)
        return -min(map(float, losses)) * y.size

    return run


def scipy(case):
    from scipy import integrate, linalg

    if case.work == "dare":
        a, b, q, r = riccati_problems(case)
        return lambda: np.stack(
            [linalg.solve_discrete_are(*ab, q, r) for ab in zip(a, b, strict=True)]
        )

    F, H, Q, R, m0, P0, y = _unpack(case)
    n, A, weighted = case.n, (F - np.eye(case.n)) * 10, H.T @ np.linalg.inv(R)

    def rates(_, state, held):
        """All runs in one system, with one Riccati equation."""
        P, x = state[: n * n].reshape(n, n), state[n * n :].reshape(-1, n)
        L = P @ weighted
        dP, dx = A @ P + P @ A.T + Q - L @ H @ P, x @ A.T + (held - x @ H.T) @ L.T
        return np.concatenate([dP.ravel(), dx.ravel()])

    def run():
        states = [np.concatenate([P0.ravel(), np.tile(m0, case.runs)])]
        for t in range(case.steps - 1):
            options = {"args": (y[:, t],), "rtol": 1e-10, "atol": 1e-10, "first_step": 0.1}
            states.append(
                integrate.solve_ivp(rates, (0, 0.1), states[-1], "DOP853", **options).y[:, -1]
            )
        return np.array(states)[:, n * n :].reshape(case.steps, -1, n).swapaxes(0, 1)

    return run
