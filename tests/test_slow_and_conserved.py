"""In infinite time, what the equation conserves is kept exactly, and what decays slowly is not taken for that."""

import numpy as np
import pytest
from scipy.integrate import quad

from spdempi import solve
from spdempi.errors import NumericalError
from spdempi.stepping.long_time import HIDDEN_DECAY
from tests.support import error, periodic, problem

WHOLE_LINE = {"interval": [-np.inf, np.inf]}
SLOPE = "2*x^3 - 2*x - 0.03"
TERM_BY_TERM = "u_xx + u_x/(2 + cos(x)) + sin(x)/(2 + cos(x))^2*u"  # dx(u_x + u/(2 + cos(x)))


def steady(drift, noise, initial, x, **more):
    return solve(problem(drift, noise, initial, x, **more) | {"time": {"end": np.inf}})


def of_matrices(**matrices):
    return solve({"matrices": {"calculus": "ito"} | matrices, "time": {"end": np.inf}})


def two_wells(barrier, x):
    """The result for a barrier of that many diffusivities, and the mean position in Boltzmann's density."""
    diffusivity = 0.5 / barrier
    if np.isfinite(x["interval"][0]):
        x = x | {"boundary": f"{diffusivity}*u_x + ({SLOPE})*u = 0"}
    drift, start = f"dx({diffusivity}*u_x + ({SLOPE})*u)", "exp(-40*(x + 1)^2)*sqrt(40/pi)"
    result = steady(drift, [], start, x, observables={"position": "integral(x*u)"})

    def moment(power):
        return quad(lambda x: x**power * np.exp(-((x**2 - 1) ** 2 / 2 - 0.03 * x) / diffusivity), -2, 2)[0]

    return result, moment(1) / moment(0)


@pytest.mark.parametrize("x", [WHOLE_LINE, {"interval": [-2, 2]}, {"interval": [-2, 2], "points": 120}])
def test_a_density_crosses_a_barrier_to_the_deeper_well(x):
    result, position = two_wells(11, x)
    assert result.position_mean[-1] == pytest.approx(position, rel=1e-6)
    assert not result.warnings


def test_a_barrier_that_round_off_hides_gets_a_warning_and_no_digits():
    result, _ = two_wells(32, {"interval": [-2, 2], "points": 200})
    assert HIDDEN_DECAY in result.warnings
    assert result.error_estimate == 1


def test_a_decay_that_round_off_hides_gets_a_warning():
    assert HIDDEN_DECAY in steady("u_xx - 1e-15*u", [], "1 + cos(x)", periodic(16)).warnings


def test_a_markov_chain_with_a_hidden_jump_gets_a_warning():
    jumps = np.array([[0, 1, 0, 0], [1, 0, 1e-17, 0], [0, 1e-17, 0, 1], [0, 0, 1, 0]])
    assert HIDDEN_DECAY in of_matrices(drift=jumps - np.diag(jumps.sum(axis=0)), initial=[1, 0, 0, 0]).warnings
    jumps[1, 2] = jumps[2, 1] = 0
    apart = of_matrices(drift=jumps - np.diag(jumps.sum(axis=0)), initial=[1, 0, 0, 0])
    assert error(apart.mean[-1], np.array([0.5, 0.5, 0, 0])) < 1e-12
    assert not apart.warnings


@pytest.mark.parametrize("method", [{}, {"storage": "lowrank"}, {"recursion": "distributed"}])
def test_a_flux_that_is_typed_term_by_term_leaks_nothing(method):
    result = steady(TERM_BY_TERM, [], "1 + cos(x)", periodic(24), method=method)
    assert result.mean[-1].mean() == pytest.approx(1, rel=1e-9)


def test_an_integral_with_a_weight_that_leaks_gets_a_warning():
    result = steady(f"exp(cos(x))*({TERM_BY_TERM})", [], "1 + cos(x)", periodic(14))
    assert any("hangs on a mode" in warning for warning in result.warnings)


def test_a_density_in_phase_space_settles_to_that_of_boltzmann():
    drift, start = "-y*u_x + dy((x + 2*y)*u) + 2*u_yy", "exp(-(x - 0.3)^2/2 - y^2/2)/(2*pi)"
    spread, method = {"spread": "integral(x^2*u)"}, {"tolerance": 1e-3}
    result = steady(drift, [], start, WHOLE_LINE, y=WHOLE_LINE, observables=spread, method=method)
    assert result.spread_mean[-1] == pytest.approx(1, rel=1e-3)
    assert not result.warnings


def test_random_rotations_spread_a_vector_evenly():
    turns = [[[0, 1, 0], [-1, 0, 0], [0, 0, 0]], [[0, 0, 0], [0, 0, 0.4], [0, -0.4, 0]]]
    result = of_matrices(calculus="stratonovich", drift=np.array(turns[0]), noise=turns, initial=[1, 2, 2])
    assert error(result.variance[-1], np.full(3, 3.0)) < 1e-10
    assert np.abs(result.mean[-1]).max() < 1e-12
    assert not result.warnings


def test_a_random_shift_forgets_the_phase_and_keeps_the_energy():
    result = steady("u_xx/2", ["u_x"], "1 + cos(x) + 2*sin(2*x)", periodic(9))
    assert error(result.mean[-1], 1) < 1e-10
    assert error(result.variance[-1], 2.5) < 1e-10


def test_a_kept_norm_with_an_undamped_oscillation_is_refused():
    turn, rest = np.array([[0, 1], [-1, 0]]), np.zeros((2, 2))
    drift, noise = np.block([[turn, rest], [rest, rest]]), np.block([[rest, rest], [rest, turn]])
    with pytest.raises(NumericalError, match="no steady state"):
        of_matrices(calculus="stratonovich", drift=drift, noise=[noise], initial=[1, 0, 1, 0])


def test_a_flux_through_the_seam_of_a_periodic_axis_is_not_sealed():
    with pytest.raises(NumericalError, match=r"growth rate 2\b"):
        steady("u_xx + x*u_x + u", [], 1, {"interval": [-1, 1], "points": 64})


def test_a_narrow_deep_well_far_from_the_start_gets_a_warning():
    drift = "dx(u_x + (x + 120*(x + 10)*exp(-(x + 10)^2))*u)"
    assert HIDDEN_DECAY in steady(drift, [], "exp(-x^2)", WHOLE_LINE).warnings


def test_the_sawtooth_of_an_even_grid_is_no_slow_mode():
    start = "(1 + cos(x))*exp(-y^2)"
    assert not steady("-y*u_x + dy(y*u) + u_yy", [], start, periodic(8), y=WHOLE_LINE).warnings
