"""Complex [matrices]: files, closed forms, subspaces and samples."""

import tomllib

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite, savemat
from scipy.linalg import expm, solve_continuous_lyapunov

from spdempi import InputError, solve
from spdempi.problem.data_files import DataFiles
from spdempi.problem.matrix_files import MatrixReader
from tests.support import error
from tests.test_matrix_files import matlab73, saved

H = np.array([[2, 1 - 0.5j], [1 + 0.5j, 3]])
RECORDS = np.rec.fromarrays([H.real, H.imag], names="real,imag")
FILES = {
    **{
        f"market {kind.__name__} {symmetry}": saved(mmwrite, kind(H), symmetry=symmetry)
        for kind in (np.array, sparse.coo_array)
        for symmetry in ("general", "hermitian")
    },
    "npy": saved(np.save, H.astype("c8")),
    "npz": saved(sparse.save_npz, sparse.csr_array(H)),
    "mat": saved(savemat, {"A": sparse.csc_array(H)}),
    "mat 7.3": saved(matlab73, A=RECORDS),
    "numpy text": saved(np.savetxt, H, delimiter=","),
    "matlab text": b"a title\n2,1-0.5i\n1+.5i,3",
    "matlab display": b" 2.0 + 0.0i   1.0 - 0.5i\n 1.0 + 0.5i   3.0 + 0.0i",
    "fortran": b"(2.0,0.0) (1.0D0,-5.0D-1)\n(1.0, 0.5) (3,0)",
}


@pytest.mark.parametrize("name", FILES)
def test_every_format(tmp_path, name):
    (tmp_path / "data").write_bytes(FILES[name])
    matrix = MatrixReader(DataFiles(tmp_path)).read("drift", "data", lambda rows, columns: rows == columns)
    assert np.array_equal(sparse.csr_array(matrix).toarray(), H)


def test_a_mass_must_be_hermitian():
    with pytest.raises(InputError, match=r"matrices\.mass: the matrix is not Hermitian"):
        solve({"matrices": {"calculus": "ito", "drift": -H, "mass": [[2, 1j], [1j, 2]]}, "time": {"end": 1}})


def test_a_decaying_atom_follows_its_lindblad_equation():
    lowering, rate, frequency = np.array([[0, 1], [0, 0]]), 0.7, 3
    matrices = {
        "calculus": "ito",
        "drift": [[0, 0], [0, -1j * frequency - rate / 2]],
        "noise": rate**0.5 * lowering,
        "initial": [0.6, 0.8j],
    }
    result = solve({"matrices": matrices, "time": {"end": 1}, "output": {"covariance": "final"}})
    excited, coherence = 0.64 * np.exp(-rate), 0.48j * np.exp(-1j * frequency - rate / 2)
    density = result.covariance[-1] + np.outer(result.mean[-1], result.mean[-1].conj())
    assert error(density, np.array([[1 - excited, coherence.conj()], [coherence, excited]])) < 1e-7
    assert error(result.energy, np.ones(len(result.time))) < 1e-7
    assert tomllib.loads(result.attrs["configuration"])["matrices"]["initial"] == [0.6, "0.8j"]


def random_system(seed, size=3):
    random = np.random.default_rng(seed)

    def draw(*shape):
        return random.standard_normal(shape) + 1j * random.standard_normal(shape)

    root = np.eye(size) + 0.2 * draw(size, size)
    return {
        "calculus": "ito",
        "mass": root @ root.conj().T,
        "drift": 0.4 * draw(size, size) - np.eye(size),
        "noise": [{"matrix": 0.1 * draw(size, size), "vector": 0.3 * draw(size)}],
        "forcing": 0.3 * draw(size, 1),
        "source": draw(size),
        "initial": draw(size),
        "initial_noise": 0.3 * draw(size, 1),
        "outputs": draw(2, size),
    }


def by_kronecker(given, end):
    """The mean and the covariance, from the equation of E z z^H for z = (u, 1)."""
    size, (noise,) = len(given["initial"]), given["noise"]

    def affine(matrix, vector):
        return np.pad(np.linalg.solve(given["mass"], np.column_stack([matrix, vector])), ((0, 1), (0, 0)))

    drift, one = affine(given["drift"], given["source"]), np.eye(size + 1)
    noises = affine(noise["matrix"], noise["vector"]), affine(0 * given["drift"], given["forcing"])
    generator = np.kron(drift, one) + np.kron(one, drift.conj()) + sum(np.kron(each, each.conj()) for each in noises)
    starts = np.append(given["initial"], 1), np.append(given["initial_noise"], 0)
    moments = (expm(end * generator) @ sum(np.kron(each, each.conj()) for each in starts)).reshape(one.shape)
    mean = moments[:-1, -1]
    return mean, moments[:-1, :-1] - np.outer(mean, mean.conj())


def assert_modes(result, covariance, mass, tolerance):
    modes = result.modes
    assert error(modes.conj() @ mass @ modes.T, np.eye(len(modes))) < 1e-9
    assert error(covariance @ mass @ modes.T, modes.T * result.mode_variance) < tolerance
    assert error(result.mode_variance[0], np.linalg.eigvals(covariance @ mass).real.max()) < tolerance


@pytest.mark.parametrize("method", [{}, {"name": "wce", "storage": "lowrank"}])
def test_every_key_may_be_complex(method):
    given, method = random_system(1), method | {"tolerance": 1e-4 if method else 1e-9}
    output = {"covariance": "final", "modes": 3}
    result = solve({"matrices": given, "time": {"end": 0.5, "outputs": 1}, "method": method, "output": output})
    (mean, covariance), rows, tolerance = by_kronecker(given, 0.5), given["outputs"], 3 * method["tolerance"]
    assert error(result.mean[-1], mean) < tolerance
    assert error(result.covariance[-1], covariance) < tolerance
    assert error(result.second_moment[-1], covariance.diagonal() + abs(mean) ** 2) < tolerance
    assert error(result.energy[-1], np.trace(given["mass"] @ (covariance + np.outer(mean, mean.conj())))) < tolerance
    assert error(result.output_mean[-1], rows @ mean) < tolerance
    assert error(result.output_variance[-1], (rows @ covariance @ rows.conj().T).diagonal()) < tolerance
    assert_modes(result, covariance, given["mass"], tolerance)


@pytest.mark.parametrize("end", [0.02, np.inf])
def test_a_large_system_keeps_its_subspace_and_low_rank(end):
    size = 200
    drift = sparse.diags_array([1, -2, 1], offsets=[-1, 0, 1], shape=(size, size), dtype=float) * size**2 * (1 + 0.5j)
    mass = sparse.diags_array([0.1j, 1, -0.1j], offsets=[-1, 0, 1], shape=(size, size))
    forcing = np.exp((3j - 1) * np.linspace(0, 1, size))
    matrices = {"calculus": "ito", "mass": mass, "drift": drift, "forcing": forcing, "outputs": forcing}
    result = solve({"matrices": matrices, "time": {"end": end, "outputs": 1}, "method": {"tolerance": 1e-6}})
    plain, source = np.linalg.solve(mass.toarray(), drift.toarray()), np.linalg.solve(mass.toarray(), forcing)
    covariance = solve_continuous_lyapunov(plain, -np.outer(source, source.conj()))
    if end < np.inf:
        assert result.attrs["subspace"] < size / 2
        covariance -= (step := expm(end * plain)) @ covariance @ step.conj().T
    assert error(result.variance[-1], covariance.diagonal()) < 1e-6
    assert error(result.output_variance[-1], forcing @ covariance @ forcing.conj()) < 1e-6
    assert_modes(result, covariance, mass.toarray(), 1e-5)


def test_standard_errors_of_a_complex_sample():
    """u = 1 + i + (1 + i) w has parts that move together, so their errors add in full, not in squares."""
    matrices = {"calculus": "ito", "drift": [[0]], "forcing": [1 + 1j], "initial": 1 + 1j, "outputs": [2j]}
    paths, method = 20_000, {"name": "montecarlo", "samples": 20_000, "step": 0.5}
    time = {"end": 1, "outputs": 1}
    result = solve({"matrices": matrices, "time": time, "method": method, "output": {"moments": [4]}})
    exact = {  # each statistic, and the variance of what it averages
        "mean": (1 + 1j, 2),
        "variance": (2, 8),
        "second_moment": (4, 24),
        "energy": (4, 24),
        "moment_4": (40, 16 * 664),
        "output_mean": (2j - 2, 8),
        "output_variance": (8, 128),
    }
    for name, (value, spread) in exact.items():
        assert abs(getattr(result, name)[-1].item() - value) < 4 * (spread / paths) ** 0.5, name
        assert error(getattr(result, f"{name}_standard_error")[-1].item(), (spread / paths) ** 0.5) < 0.12, name
