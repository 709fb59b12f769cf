"""Kalman filters and smoothers in JAX: batched, differentiable and fast."""

import sys

from kfjax import datasets, models, plot
from kfjax.core.pickling import _rebuild as _rebuild
from kfjax.data.axes import PerRun, PerStep
from kfjax.data.panels.panel import Panel
from kfjax.data.panels.ragged import Ragged
from kfjax.data.panels.reading import from_frame
from kfjax.learning.em import fit_em
from kfjax.learning.fit import fit, fit_parameters
from kfjax.learning.parameters import (
    Between,
    Covariance,
    Invertible,
    Positive,
    Probabilities,
    Stationary,
)
from kfjax.learning.result import Fit
from kfjax.learning.tune import tune
from kfjax.learning.tuned import Losses, Tuned
from kfjax.methods.kalman.adaptive.results import Adapted, AdaptiveState
from kfjax.methods.kalman.nonlinear.linearization import Cubature, Extended, Method, Unscented
from kfjax.methods.kalman.results import (
    ContinuousFiltered,
    Estimate,
    Explanation,
    Filtered,
    Forecast,
    Gains,
    Innovation,
    Mixture,
    ModeEstimate,
    RiccatiFlow,
    Smoothed,
    SteadyState,
)
from kfjax.methods.sampling.localization import Localization
from kfjax.methods.sampling.results import EnsembleEstimate, ParticleEstimate, Particles
from kfjax.methods.simulation.noise import StudentT
from kfjax.models.continuous import ContinuousModel
from kfjax.models.gaussian import Gaussian
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.switching import Switching
from kfjax.models.timed import TimedModel
from kfjax.runtime.threads import kernels, threads
from kfjax.storage.files import load, save
from kfjax.storage.old_pickles import restore_old_paths
from kfjax.studies.backtest import backtest
from kfjax.studies.backtest_result import Backtest, Scores
from kfjax.studies.cramer_rao import Bound, cramer_rao
from kfjax.studies.diagnose import Diagnostics, InnovationTests, diagnose
from kfjax.studies.error_analysis import ErrorAnalysis, error_analysis
from kfjax.studies.errors import Errors
from kfjax.studies.intervals import Interval
from kfjax.studies.monte_carlo import monte_carlo
from kfjax.studies.results import Comparison, Difference, Study
from kfjax.studies.simulate import simulate, simulate_keys, simulate_modes
from kfjax.studies.sweep import sweep
from kfjax.studies.sweep_result import Sweep
from kfjax.verbs.adapt import adapt
from kfjax.verbs.batch_mmse import batch_mmse
from kfjax.verbs.discretize import discretize
from kfjax.verbs.ensemble_filter import ensemble_filter
from kfjax.verbs.explain import explain
from kfjax.verbs.filter import filter
from kfjax.verbs.fixed_lag import fixed_lag
from kfjax.verbs.fixed_lead import fixed_lead
from kfjax.verbs.fixed_point import fixed_point
from kfjax.verbs.forecast import forecast
from kfjax.verbs.gains import gains
from kfjax.verbs.imm import imm
from kfjax.verbs.innovate import innovate
from kfjax.verbs.kalman_bucy import kalman_bucy
from kfjax.verbs.log_likelihood import log_likelihood
from kfjax.verbs.particle_filter import particle_filter
from kfjax.verbs.plan import plan
from kfjax.verbs.predict import predict
from kfjax.verbs.riccati_flow import riccati_flow
from kfjax.verbs.sample_posterior import sample_posterior
from kfjax.verbs.slide import Window, slide
from kfjax.verbs.smooth import smooth
from kfjax.verbs.solvers import (
    solve_care,
    solve_continuous_lyapunov,
    solve_dare,
    solve_discrete_lyapunov,
)
from kfjax.verbs.steady_state import steady_state
from kfjax.verbs.update import update

restore_old_paths(sys.modules[__name__], models)

__version__ = "0.1.0"

__all__ = [
    "Adapted",
    "AdaptiveState",
    "Backtest",
    "Between",
    "Bound",
    "Comparison",
    "ContinuousFiltered",
    "ContinuousModel",
    "Covariance",
    "Cubature",
    "Diagnostics",
    "Difference",
    "EnsembleEstimate",
    "ErrorAnalysis",
    "Errors",
    "Estimate",
    "Explanation",
    "Extended",
    "Filtered",
    "Fit",
    "Forecast",
    "Gains",
    "Gaussian",
    "Innovation",
    "InnovationTests",
    "Interval",
    "Invertible",
    "Localization",
    "Losses",
    "Method",
    "Mixture",
    "ModeEstimate",
    "Model",
    "NonlinearModel",
    "Panel",
    "ParticleEstimate",
    "Particles",
    "PerRun",
    "PerStep",
    "Positive",
    "Probabilities",
    "Ragged",
    "RiccatiFlow",
    "Scores",
    "Smoothed",
    "Stationary",
    "SteadyState",
    "StudentT",
    "Study",
    "Sweep",
    "Switching",
    "TimedModel",
    "Tuned",
    "Unscented",
    "Window",
    "adapt",
    "backtest",
    "batch_mmse",
    "cramer_rao",
    "datasets",
    "diagnose",
    "discretize",
    "ensemble_filter",
    "error_analysis",
    "explain",
    "filter",
    "fit",
    "fit_em",
    "fit_parameters",
    "fixed_lag",
    "fixed_lead",
    "fixed_point",
    "forecast",
    "from_frame",
    "gains",
    "imm",
    "innovate",
    "kalman_bucy",
    "kernels",
    "load",
    "log_likelihood",
    "models",
    "monte_carlo",
    "particle_filter",
    "plan",
    "plot",
    "predict",
    "riccati_flow",
    "sample_posterior",
    "save",
    "simulate",
    "simulate_keys",
    "simulate_modes",
    "slide",
    "smooth",
    "solve_care",
    "solve_continuous_lyapunov",
    "solve_dare",
    "solve_discrete_lyapunov",
    "steady_state",
    "sweep",
    "threads",
    "tune",
    "update",
]
