"""Statisticians' work, done by kfjax and by its peers. Each returns a function that does it."""

import numpy as np
from scipy import signal

import kfjax as kf

_WEEKLY = {"level": 0.05, "slope": 1e-6, "season": 1e-3, "noise": 0.05}
_EXACT = {"use_exact_diffuse": True}


def data_of(case):
    rng = np.random.default_rng(0)
    if case.work.startswith("co2"):
        from statsmodels.datasets import co2

        weekly = co2.load().data["co2"]
        return (weekly.resample("MS").mean() if case.work == "co2_fit" else weekly).to_numpy()
    if case.work == "regression":
        X = np.c_[np.ones(case.steps), rng.normal(size=(case.steps, 2))]
        return X, (X * 0.1 * rng.normal(size=X.shape).cumsum(0)).sum(1) + rng.normal(size=len(X))
    if case.work == "arma":
        return signal.lfilter([1, 0.4], [1, -1.0, 0.5], rng.normal(size=(case.runs, case.steps)))
    if case.work.startswith("airline"):
        ma, differences = (
            np.convolve([1, -a], [1, *[0] * 11, -b]) for a, b in ((0.4, 0.6), (1, 1))
        )
        return signal.lfilter(ma, differences, rng.normal(size=(case.runs, case.steps)))
    H, R = rng.normal(size=(case.m, case.n)), rng.uniform(0.5, 2, case.m)
    x = signal.lfilter([1], [1, -0.9], rng.normal(size=(case.steps, case.n)), 0)
    y = x @ H.T + R**0.5 * rng.normal(size=(case.steps, case.m))
    return H, R, np.where(rng.random(y.shape) < 0.1, np.nan, y)


def ours(case):
    data, models = data_of(case), kf.models

    def co2_fit():
        model = models.combine(models.local_trend(), models.seasonal(12))
        fit = kf.fit(model, data, {"Q": "diagonal", "R": "full"})
        return fit.stderr and fit.log_likelihood

    def co2_smooth():
        trend = models.local_trend(Q=[_WEEKLY["level"], _WEEKLY["slope"]], R=_WEEKLY["noise"])
        found = kf.smooth(models.combine(trend, models.seasonal(52, Q=_WEEKLY["season"])), data)
        return found.mean, found.cov

    def regression():
        model = models.regression(data[0], Q=0.1, R=0.5)
        return kf.fit(model, data[1], {"Q": "diagonal", "R": "full"}).log_likelihood

    def arma():
        start = {"ar": kf.Stationary([0, 0]), "ma": kf.Invertible([0]), "Q": kf.Positive(1)}
        fit = kf.fit_parameters(lambda p: models.arma(**p), start, data[..., None], per_run=True)
        return fit.log_likelihood

    def fit_airlines(y, **differences):
        start = {"ma": kf.Invertible([0]), "seasonal_ma": kf.Invertible([0]), "Q": kf.Positive(1)}
        build = lambda p: models.sarima(**p, **differences, period=12)  # noqa: E731
        return kf.fit_parameters(build, start, y[..., None], per_run=True).log_likelihood

    def airline():
        """rustima leaves out the constant of the 13 readings that the diffuse start takes."""
        return fit_airlines(data, differences=1, seasonal_differences=1) + 6.5 * np.log(2 * np.pi)

    def airline_differenced():
        return fit_airlines(np.diff(data[:, 12:] - data[:, :-12]))

    if case.work == "sensors":
        model = kf.Model(F=0.9 * np.eye(case.n), H=data[0], Q=1, R=data[1], P0=1)
        return lambda: kf.log_likelihood(model, data[2])
    works = co2_fit, co2_smooth, regression, arma, airline, airline_differenced
    return {f.__name__: f for f in works}[case.work]


def rustima(case):
    """On all cores, with the scale concentrated out, which is its quickest."""
    from rustima import sarimax_batch_fit

    orders = ((2, 0, 1), (0, 0, 0, 0)) if case.work == "arma" else ((0, 1, 1), (0, 1, 1, 12))
    options = {"concentrate_scale": True, "simple_differencing": case.work.endswith("differenced")}
    data = list(data_of(case))
    return lambda: np.array([fit["loglike"] for fit in sarimax_batch_fit(data, *orders, **options)])


def ssfortran(case):
    """Its own structural model, whose filter, score and optimiser are all in Fortran."""
    import ssfortran as ss

    data = data_of(case)

    def co2_fit():
        fit = ss.StructuralModel(data, [ss.Irregular(), ss.Trend(), ss.Seasonal(12)]).fit()
        return fit.llf if len(fit.bse) else None

    return co2_fit


def statsmodels(case):
    from statsmodels.tsa.statespace import kalman_filter, kalman_smoother, sarimax, structural

    data = data_of(case)

    def co2_fit():
        model = structural.UnobservedComponents(data, "lltrend", seasonal=12, **_EXACT)
        fit = model.fit(disp=False, maxiter=500)
        return fit.llf_obs.sum() if len(fit.bse) else None

    def co2_smooth():
        model = structural.UnobservedComponents(data, "lltrend", seasonal=52, **_EXACT)
        model.update([_WEEKLY[name] for name in ("noise", "level", "slope", "season")])
        wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
        found = model.ssm.smooth(smoother_output=wanted)
        return found.smoothed_state.T, found.smoothed_state_cov.T

    def regression():
        drifting = {"time_varying_regression": True, "mle_regression": False}
        model = sarimax.SARIMAX(
            data[1], data[0], (0, 0, 0), measurement_error=True, **drifting, **_EXACT
        )
        return model.loglike(model.fit([0.5, 0.1, 0.1, 0.1], disp=False, return_params=True))

    def one_arma(series):
        model = sarimax.SARIMAX(series, order=(2, 0, 1), concentrate_scale=True)
        return model.loglike(model.fit(disp=False, return_params=True))

    def arma():
        return np.array([one_arma(series) for series in data])

    if case.work == "sensors":
        eye = np.eye(case.n)
        matrices = {"transition": 0.9 * eye, "state_cov": eye, "selection": eye, "design": data[0]}
        model = kalman_filter.KalmanFilter(case.m, case.n, obs_cov=np.diag(data[1]), **matrices)
        model.bind(data[2])
        model.initialize_known(np.zeros(case.n), eye)
        model.filter_univariate = True
        return model.loglike
    return {f.__name__: f for f in (co2_fit, co2_smooth, regression, arma)}[case.work]
