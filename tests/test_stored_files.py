"""The results and checkpoints that earlier versions wrote. `tests/stored_files.py` adds to them."""

import re
import shutil
import tomllib
from functools import cache

import h5py
import numpy as np
import pytest

import spdempi
from spdempi.cli.main import main
from spdempi.methods import chaos, direct_grid
from tests.stored_files import FOLDERS, copy_without, members_of, run_job, scope_of, scopes_of, store
from tests.support import ROOT, error, example3, write

JOBS = {f"{folder.name}/{job.stem}": job for folder in FOLDERS for job in sorted(folder.glob("*.toml"))}
ROUND_OFF = 1e-9
DEFAULT_TOLERANCE = 1e-6
MODES = {"mode", "modes", "mode_variance"}

# These scopes hold a choice, which is mostly the one that a fresh run makes first. In these files it is another.
LATER_CHOICES = {
    "plan": {"format2/steady_lowrank"},
    "exact plan": {"format2/steady_before_sampling"},
    "answers": {"format2/second_solve"},
    "explicit passes": {"format2/dormand_prince"},
    "record accuracy": {"format2/record_again"},
    "path level": {"format2/drawn_paths"},
}

# This scope was stopped before its first step, and so saves no work.
NOT_BEGUN = {"format1/chaos": {"recursion"}}

# These were stopped between two batches. At the usual size, one batch would hold all the work of such a tiny job.
SMALL_BATCHES = {
    "format1/direct_grid": (direct_grid, "BATCH_ENTRIES", 100),
    "format2/chaos_in_step1": (chaos, "_BATCH_ENTRIES", 1),
}

# For each kind of result, a file of that kind and datasets that it must hold.
KINDS = {
    "in time": ("chaos", {"mean", "variance", "second_moment", "energy", "covariance", "modes"}),
    "propagator of chaos": ("chaos", {"propagator/q", "propagator/multi_indices"}),
    "propagator of collocation": ("collocation_spread", {"propagator/h", "propagator/nodes"}),
    "observables": ("collocation_spread", {"probe_variance", "gradient_mean", "power_spectrum"}),
    "steady, with spectra": ("steady_dense", {"probe_autocovariance", "probe_spectrum"}),
    "growth rates": ("steady_dense", {"growth_rate", "mean_growth_rate"}),
    "system": ("steady_system", {"field", "field2"}),
    "complex": ("complex", {"mean_imag", "covariance_imag", "probe_mean_imag"}),
    "matrices": ("matrices", {"unknown", "output_variance"}),
    "sampling": ("sampling", {"mean_standard_error", "moment_4", "moment_4_standard_error"}),
    "higher moments": ("higher_moments", {"moment_3"}),
    "recorded path": ("record", {"solution", "log_mass", "probe"}),
    "drawn paths": ("drawn_paths", {"solution", "noise_path"}),
}


@cache
def stored_result(name):
    return spdempi.load(JOBS[name].with_suffix(".h5"))


def datasets_in(path):
    """The datasets of a result by name, as HDF5 holds them. The indices of the propagator's dimensions are left out."""
    with h5py.File(path) as file:
        items = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset)}
        items |= {f"propagator/{name}": item for name, item in file.get("propagator", {}).items() if not item.is_scale}
        return {name: item.asstr()[()] if item.dtype == object else item[()] for name, item in items.items()}


def allowed_error(name, found, stored):
    """A fixed step, or the same sample, leaves only round-off. Otherwise the job's tolerance governs."""
    method = tomllib.loads(JOBS[name].read_text()).get("method", {})
    if name.startswith("format1/"):  # where passes meet a tolerance, they do so with a digit to spare
        return 1e-4 if JOBS[name].stem in ("chaos", "lowrank_tolerance", "moments") else ROUND_OFF
    same_sample = "samples" in stored.attrs and all(
        found.attrs.get(key) == stored.attrs[key] for key in ("samples", "step")
    )
    if same_sample or ("step" in method and not moved_axes(name, found, stored)):
        return ROUND_OFF
    return method.get("tolerance", DEFAULT_TOLERANCE)


def moved_axes(name, found, stored):
    """The axes whose points the program chooses, and has now chosen otherwise than in the stored result."""
    domain = tomllib.loads(JOBS[name].read_text()).get("domain", {})
    points = {axis: (getattr(found, axis), getattr(stored, axis)) for axis in domain if "points" not in domain[axis]}
    return {axis for axis, (new, old) in points.items() if new.shape != old.shape or error(new, old) > ROUND_OFF}


def comparable(result, without_axes):
    """The datasets that do not lie along those axes. The modes are summed up, since their signs are free."""
    variables = result.to_xarray().variables
    arrays = {name: variable.values for name, variable in variables.items() if without_axes.isdisjoint(variable.dims)}
    arrays |= {f"propagator/{name}": values for name, values in getattr(result, "propagator", {}).items()}
    if "modes" in arrays:
        modes = result.modes.reshape(len(result.modes), -1)
        arrays["sum over the modes"] = (modes.T * result.mode_variance) @ modes.conj()
    return {name: values for name, values in arrays.items() if name not in MODES}


def differences(name, path):
    """In words, how the result at that path differs from the stored one. Attributes are not compared.

    A tolerance may now lead to another grid or another last step. What belongs to those is then left out.
    """
    found = spdempi.load(path)
    stored = stored_result(name)
    moved = moved_axes(name, found, stored)
    allowed = allowed_error(name, found, stored)
    arrays = comparable(found, moved)
    expected = comparable(stored, moved)
    if found.attrs.get("propagator_step") != stored.attrs.get("propagator_step") and "tolerance" in stored.attrs:
        expected = {dataset: old for dataset, old in expected.items() if not dataset.startswith("propagator/")}
    faults = []
    for dataset, old in expected.items():
        new = arrays.get(dataset)
        if new is None or new.shape != old.shape:
            faults.append(f"{dataset} is missing, or has another shape")
        elif old.dtype.kind not in "fc" or not np.isfinite(old).all():
            faults += [f"{dataset} differs"] * (not np.array_equal(new, old))
        elif not error(new, old) <= allowed:
            faults.append(f"{dataset} differs by {error(new, old):.1e}")
    return faults


@pytest.fixture(autouse=True)
def without_mpi(monkeypatch):
    monkeypatch.setenv("SPDEMPI_INDEPENDENT", "1")


@pytest.mark.parametrize("name", JOBS)
def test_a_stored_checkpoint_continues(name, tmp_path, monkeypatch):
    """It gives the stored result with less work than a fresh run, and could not do so without any one of its scopes."""
    job = JOBS[name]
    checkpoint = job.with_suffix(".h5.ckpt")
    if name in SMALL_BATCHES:
        monkeypatch.setattr(*SMALL_BATCHES[name])

    shutil.copy(checkpoint, tmp_path / "continued.h5.ckpt")
    continued = run_job(job, tmp_path / "continued.h5")
    assert continued.code == 0
    assert members_of(checkpoint) - continued.read == set(), "these are never read"
    assert differences(name, tmp_path / "continued.h5") == []

    fresh = run_job(job, tmp_path / "fresh.h5", most_work=continued.work)
    assert fresh.work > continued.work, "a fresh run needs no more work"

    def is_needed(scope):
        result = tmp_path / f"without {scope}.h5"
        copy_without(scope, checkpoint, result.with_suffix(".h5.ckpt"))
        run = run_job(job, result, most_work=continued.work)
        others = {member for member in continued.read if scope_of(member) != scope}
        return run.work > continued.work or run.code != 0 or run.read != others or differences(name, result) != []

    begun = scopes_of(checkpoint) - NOT_BEGUN.get(name, set())
    telling = [scope for scope in sorted(begun) if name in LATER_CHOICES.get(scope, JOBS)]
    assert [scope for scope in telling if not is_needed(scope)] == [], "these are read, but make no difference"


def test_every_scope_is_stored():
    """A new scope needs a stored checkpoint. This finds the names where the package gives them as plain text."""
    source = "\n".join(path.read_text() for path in (ROOT / "spdempi").rglob("*.py"))
    named = re.findall(r'(?:\.keeping\(|\.recall\(|\.saved_as\(|\bscope(?:: str)? ?= ?)\s*"([\w ]+)"', source)
    stored = {scope for job in JOBS.values() for scope in scopes_of(job.with_suffix(".h5.ckpt"))}
    computed = {"doubling", "squaring", "krylov", "finer krylov", "lawson", "radau", "transient"}
    assert set(named) | computed == stored
    for scope, names in LATER_CHOICES.items():
        assert names and all(scope in scopes_of(JOBS[name].with_suffix(".h5.ckpt")) for name in names)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_result_is_stored(kind):
    stem, datasets = KINDS[kind]
    assert datasets <= set(datasets_in(JOBS[f"format2/{stem}"].with_suffix(".h5")))


@pytest.mark.parametrize("name", JOBS)
def test_a_stored_result_opens_whole(name, capsys):
    path = JOBS[name].with_suffix(".h5")
    result = stored_result(name)
    dataset = result.to_xarray()
    for stored, values in datasets_in(path).items():
        whole, _, part = stored.rpartition("_")
        if stored.startswith("propagator/"):
            assert np.array_equal(result.propagator[stored.removeprefix("propagator/")], values), stored
        elif part in ("real", "imag"):
            assert np.array_equal(getattr(getattr(result, whole), part), values), stored
            assert np.array_equal(getattr(dataset[whole].values, part), values), stored
        else:
            assert np.array_equal(getattr(result, stored), values), stored
            assert np.array_equal(dataset[stored].values, values), stored
    with h5py.File(path) as file:
        attributes = {key: value for key, value in file.attrs.items() if key != "format_version"}
    assert attributes.items() <= result.attrs.items() and attributes.items() <= dataset.attrs.items()
    assert main(["show", str(path)]) == 0
    assert "accuracy" in capsys.readouterr().out


def test_the_tool_stores_a_job_once(tmp_path):
    job = write(tmp_path, example3(6, method={"step": 0.1}))
    store(job, 0.5, [])
    assert "recursion" in scopes_of(tmp_path / "job.h5.ckpt") and spdempi.load(tmp_path / "job.h5").time[-1] == 1
    with pytest.raises(SystemExit, match="stored already"):
        store(job, 0.5, [])
