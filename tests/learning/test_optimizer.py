"""Each phase and condition of the optimiser by itself, on functions whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from kfjax.learning import directions, lbfgs, line_search, probing, step_sizing
from kfjax.learning.conjugacy import Secant, make_conjugate
from kfjax.learning.lbfgs import Status
from kfjax.learning.point import Point
from tests.oracle import close, random_covariance

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
NOISE = np.float64(1e-7)


def at(function, theta):
    loss, gradient = function(theta := np.array(theta, float))
    return Point(theta, np.float64(loss), np.array(gradient, float), -np.float64(loss), np.True_)


def quadratic(hessian, centre=0):
    return lambda x: ((x - centre) @ hessian @ (x - centre) / 2, hessian @ (x - centre))


def one_pass(function, theta):
    """The finished pass, where it ended, and each search on the way. It moves if it is told to."""
    current, state, searches = (
        at(function, theta),
        probing.blank_probing(np.array(theta, float)),
        [],
    )
    while not state.finished():
        searches.append(state.search)
        trial = at(function, probing.next_probe(state, current))
        state, move = probing.observe(state, current, trial, NOISE)
        current = trial if move else current
    return state, current, searches


def test_armijos_condition_wants_a_share_of_the_promised_decrease():
    assert line_search.sufficient_decrease(-2e-4, 1, -1, 0)
    assert not line_search.sufficient_decrease(-0.5e-4, 1, -1, 0)
    assert not line_search.sufficient_decrease(-2e-4, 1, -1, 1e-3)


def test_within_rounding_the_slopes_decide():
    assert line_search.approximate_decrease(1e-4, -1, 0.7, 1e-3)
    assert not line_search.approximate_decrease(1e-4, -1, 0.9, 1e-3)
    assert not line_search.approximate_decrease(2e-3, -1, 0.7, 1e-3)


@pytest.mark.parametrize("length", [1e-6, 1, 1e6])
def test_a_line_search_ends_where_wolfes_conditions_hold(length):
    bowl, direction = quadratic(np.eye(1), 1), np.ones(1)
    line = line_search.Line(direction, direction, -1, np.float64(length), 0, np.False_)
    current, over = at(bowl, [0]), False
    while not over:
        trial = at(bowl, current.theta + line.length * direction)
        line, move, over = line_search.advance(line, current, trial, NOISE)
        current = trial if move else current
    assert current.loss < 0.5 and line_search.flattened(current.gradient[0], -1)
    assert not line_search.flattened(-0.95, -1)


def test_a_direction_is_made_conjugate_and_what_remains_is_the_pivot():
    hessian = random_covariance(np.random.default_rng(0), 2)
    found = Secant(np.array([0.0, 1]), np.float64(0.1), 0.1 * hessian[1], 0.01 * hessian[1, 1])
    result = make_conjugate(found, np.True_, np.eye(1, 2), hessian[0, :1] ** -0.5, 0)
    close(result.direction, [-hessian[0, 1] / hessian[0, 0], 1])
    close(result.remaining / 0.01, 1 / np.linalg.inv(hessian)[1, 1])


@pytest.mark.parametrize(("correlation", "again"), [(0.8, False), (0.9, True)])
def test_a_direction_is_measured_again_if_under_a_quarter_remains(correlation, again):
    found = Secant(np.array([0.0, 1]), np.float64(1), np.array([correlation, 1]), np.float64(1))
    assert make_conjugate(found, np.True_, np.eye(1, 2), 1, 0).redirect == again
    assert not make_conjugate(found, np.True_, np.eye(1, 2), 1, 8).redirect


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_step_is_sized_to_the_curvature_in_any_units(unit):
    state = one_pass(quadratic(np.eye(1) / unit**2), [0])[0]
    close(state.widths, [unit])
    assert 1 / 30 <= (state.steps[0] / unit) ** 2 / step_sizing.CURVATURE <= 30


def test_a_step_is_too_long_where_the_loss_ends_or_its_slope_fades():
    start, blank = at(lambda x: (0, [-1e-3]), [0]), probing.blank_probing(np.zeros(1)).search
    for loss, slope in ((np.nan, 0), (-1e-3, -1e-6), (1, -1e-3)):
        trial = at(lambda _, given=(loss, [slope]): given, [1])
        probe = step_sizing.measure(np.ones(1), np.float64(1), start, trial, NOISE, np.True_)
        sizing = step_sizing.judge(blank.bracket, np.float64(1), probe, blank.width, np.False_)
        assert sizing.bracket.long == 1 and sizing.next_step <= 0.25 and not sizing.right


def test_a_pass_finds_newtons_gain_down_a_narrow_valley():
    hessian = np.array([[1, 1 - 1e-8], [1 - 1e-8, 1]])
    state, _, searches = one_pass(quadratic(hessian, np.array([1, -1]) * 1e-1), [0, 0])
    assert max(search.redirections for search in searches) > 0
    close(state.shortfall, 1e-10, 1e-5)


def test_negative_curvature_is_followed_and_is_no_maximum():
    state, end, _ = one_pass(quadratic(np.diag([1.0, -1])), [0, 0])
    assert end.loss < 0 and state.shortfall >= 1


def test_coordinates_with_no_effect_alone_move_together():
    state, end, _ = one_pass(lambda x: (-x.prod(), -x.prod() / np.where(x, x, 1)), [0, 0, 0])
    assert state.dead.all() and state.escapes == 1 and end.loss < 0


def test_a_step_off_a_curved_ridge_is_mirrored():
    def ridge(x):
        off = x[0] + x[1] + x[1] ** 2
        return (1e4 * off**2 + x[1] ** 2) / 2, 1e4 * off * np.array([1, 1 + 2 * x[1]]) + [0, x[1]]

    assert any(search.mirrored for search in one_pass(ridge, [0, 0])[2])
    straight = quadratic(np.array([[1e4, 1e4], [1e4, 1e4 + 1]]))
    assert not any(search.mirrored for search in one_pass(straight, [0, 0])[2])


@pytest.mark.parametrize(("centre", "doubtful"), [(1e9, False), (1e16, True)])
def test_a_maximum_narrower_than_the_last_digit_is_in_doubt(centre, doubtful):
    state = one_pass(quadratic(np.eye(1), centre), [centre])[0]
    assert (state.shortfall >= 1) == doubtful


def test_a_rise_that_no_shorter_step_lessens_is_rounding():
    state = one_pass(lambda x: (0.5 * x.any(), 1e-9 * x), [0])[0]
    close(state.jitter * NOISE, 8 * 0.5)
    assert state.shortfall >= 1


@pytest.mark.parametrize(
    ("shortfall", "accurate", "steps", "idle", "expected"),
    [
        (1e-10, True, 9, 0, Status.CONVERGED),
        (1e-5, True, 0, 0, Status.RUNNING),
        (1e-5, True, 0, 1, Status.CONVERGED),
        (1e-10, False, 0, 0, Status.STALLED),
        (1.0, True, 9, 0, Status.OUT_OF_STEPS),
        (1.0, True, 0, 3, Status.STALLED),
    ],
)
def test_the_verdict(shortfall, accurate, steps, idle, expected):
    state = lbfgs.initial_state(np.zeros(1), 9)._replace(steps=steps, idle_rounds=idle)
    state = state._replace(
        probing=state.probing._replace(shortfall=shortfall),
        current=state.current._replace(accurate=accurate),
    )
    assert lbfgs.verdict(state, lbfgs.Limits(1e-9, 1e-4, 9, -np.inf)) == expected


def test_the_phases_follow_each_other_to_the_minimum():
    bowl = quadratic(random_covariance(np.random.default_rng(0), 3), 5)
    state, phases = lbfgs.initial_state(np.zeros(3), 99), [0]
    while state.status == Status.RUNNING:
        limits = lbfgs.Limits(1e-9, 1e-4, 99, -np.inf)
        state = lbfgs.step(state, at(bowl, state.trial), np.asarray(1.0), limits)
        phases += [int(state.phase)] * int(state.phase != phases[-1] and not state.status)
    assert state.status == Status.CONVERGED
    assert phases == [0, 1, 2, 1]  # the start, probing, a round of lines, and probing to certify
    close(state.current.theta, np.full(3, 5), 1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_directions_in_numpy_are_those_of_optax(dtype):
    rng = np.random.default_rng(0)
    hessian = random_covariance(rng, 3).astype(dtype)
    theirs = directions.blank_memory(jnp.zeros(3, dtype))
    ours = jax.device_get(theirs)
    positions = rng.normal(size=(12, 3)).astype(dtype)  # more than the memory holds
    positions[5] = positions[4]
    for position in positions:
        gradient = hessian @ position
        found, ours = directions.ascent(gradient, ours, position)
        expected, theirs = directions.ascent(jnp.asarray(gradient), theirs, position)
        assert type(found) is np.ndarray and found.dtype == dtype
        np.testing.assert_allclose(found, expected, 1e3 * np.finfo(dtype).eps)
