"""A uniform magnetic field never decays, but a field without divergence never feeds it."""

import pytest

import spdempi
from tests.support import periodic, problem, walls

ASKED = {"end": 0.01, "outputs": 1, "output": {"growth_rate": True, "modes": 0}}
WAVES = (("sin", "cos"), ("cos", "-sin"))


def in_shears(drift, noise, initial, **method):
    plane = {"x": periodic(6), "y": periodic(6), "calculus": "stratonovich"}
    return spdempi.solve(problem(drift, noise, initial, **plane, **ASKED, method=method))


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])  # the dense search finds 0 to the first, and fails at the second
def test_in_dense_storage_a_planar_field_decays_like_its_potential(tolerance):
    stretching = [{"a": f"({slope}(y)*b - {flow}(y)*a_x)/4", "b": f"-{flow}(y)*b_x/4"} for flow, slope in WAVES]
    stretching += [{"b": f"({slope}(x)*a - {flow}(x)*b_y)/4", "a": f"-{flow}(x)*a_y/4"} for flow, slope in WAVES]
    stirring = [f"{flow}({across})*u_{along}/4" for flow, _ in WAVES for along, across in ("xy", "yx")]
    diffusion = {name: f"laplacian({name})" for name in "ab"}
    field = in_shears(diffusion, stretching, {"b": "cos(x)"}, storage="dense", tolerance=tolerance)
    potential = in_shears("laplacian(u)", stirring, "sin(x)")
    assert field.growth_rate == pytest.approx(potential.growth_rate, rel=1e-4)
    assert field.mean_growth_rate == pytest.approx(-1 - 1 / 32)


def test_where_blocks_do_not_apply_a_rate_held_at_zero_gets_a_warning():
    string = problem({"u_t": "u_xx - u_t"}, [{"u_t": "u/100"}], {"u": "cos(pi*x)"}, walls(12, "neumann"), **ASKED)
    (warning,) = spdempi.solve(string).warnings
    assert "cannot be less" in warning
