"""Finite elements whose walls are held by huge entries, against the same elements without the walls' unknowns."""

import numpy as np
import pytest
from scipy import sparse

from spdempi import solve
from tests.support import error, setup_of

STEADY = {"time": {"end": np.inf}, "output": {"growth_rate": True}}


def rod(nodes):
    """The mass, the stiffness and the load of a heat source that rises along the rod."""
    width, shape = 1 / (nodes - 1), (nodes, nodes)
    mass = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=shape).tolil() * width / 6
    stiffness = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=shape).tolil() / width
    return mass, stiffness, mass @ np.linspace(1, 2, nodes)


def solved(question, mass, stiffness, **more):
    matrices = {"calculus": "ito", "mass": sparse.csr_array(mass), "drift": -sparse.csr_array(stiffness)}
    return solve({"matrices": matrices | more} | question)


@pytest.mark.parametrize("question", [STEADY, {"time": {"end": 0.05}}], ids=["steady", "in time"])
@pytest.mark.parametrize("nodes", [15, 301])
@pytest.mark.parametrize("walls", [1e30 * np.eye(2), 1e18 * np.eye(2), 1e30 * np.array([[2, 1], [1, 2]])])
def test_a_penalty_is_a_dirichlet_wall(question, nodes, walls):
    (mass, stiffness, load), inner, ends = rod(nodes), slice(1, -1), [0, nodes - 1]
    values, start = np.array([0.0, 3.0]), np.linspace(0, 3, nodes) ** 2 / 3
    from_walls = stiffness.toarray()[inner][:, ends] @ values
    noise = {"matrix": sparse.csr_array(mass[inner, inner]) / 2, "vector": mass.toarray()[inner][:, ends] @ values / 2}
    more = {"forcing": load[inner], "source": -from_walls, "initial": start[inner], "noise": [noise]}
    exact = solved(question, mass[inner, inner], stiffness[inner, inner], **more)

    source = np.zeros(nodes)
    stiffness[np.ix_(ends, ends)], source[ends] = walls, walls @ values
    more = {"forcing": load, "source": source, "initial": start, "noise": [sparse.csr_array(mass) / 2]}
    found = solved(question, mass, stiffness, **more)
    assert error(found.mean[-1], np.array([0, *exact.mean[-1], 3])) < 2e-6
    assert error(found.variance[-1], np.pad(exact.variance[-1], 1)) < 2e-6
    assert getattr(found, "growth_rate", 0) == pytest.approx(getattr(exact, "growth_rate", 0), rel=2e-6)
    assert not found.warnings


def test_the_energy_counts_the_held_unknowns_with_the_given_mass():
    mass, stiffness, _ = rod(9)
    stiffness[0, 0] = stiffness[-1, -1] = 1e30
    result = solved(STEADY, mass, stiffness, source=1e30 * np.array([1.0, *np.zeros(7), 1.0]))
    assert result.energy[-1] == pytest.approx(mass.sum(), rel=1e-10)


def test_a_fast_unknown_with_a_noise_of_its_own_is_no_penalty():
    matrices = {"calculus": "ito", "drift": np.diag([-1.0, -1e14]), "forcing": np.diag([1.0, 1e7])}
    result = solve({"matrices": matrices, "time": {"end": np.inf}})
    assert error(result.variance[-1], np.array([0.5, 0.5])) < 1e-10
    assert "round-off may swamp" in result.warnings[0]


def test_an_output_of_a_fast_unknown_keeps_its_variance():
    matrices = {"calculus": "ito", "drift": np.diag([-1e-14, -1]), "forcing": [1, 1], "outputs": np.eye(2)}
    result = solve({"matrices": matrices, "time": {"end": np.inf}})
    assert result.output_variance[-1] == pytest.approx([5e13, 0.5], rel=1e-9)


def test_the_penalty_of_a_wave_is_named_before_solving():
    mass, stiffness, _ = rod(7)
    stiffness[0, 0] = stiffness[-1, -1] = 1e30
    drift = sparse.block_array([[None, sparse.eye_array(7)], [-stiffness, -mass]], format="csr")
    matrices = {"calculus": "ito", "drift": drift, "mass": sparse.block_diag([sparse.eye_array(7), mass], "csr")}
    (notice,) = setup_of({"matrices": matrices, "time": {"end": np.inf}}).discretization.notices
    assert notice.startswith("matrices.drift: 4 unknown(s)")
