"""The wheel is whole, and works away from the checkout."""

import shutil
import subprocess
import sys
import zipfile

import spdempi
from tests.support import JOBS, ROOT, environment


def test_the_wheel_installs_and_runs(tmp_path):
    source, target = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(ROOT / "spdempi", source / "spdempi", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip, offline = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"], ["--no-deps", "--no-index"]
    subprocess.run([*pip, "wheel", *offline, "--no-build-isolation", "-w", tmp_path, source], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info" not in name}
        metadata = archive.read(f"spdempi-{spdempi.__version__}.dist-info/METADATA").decode()
    assert shipped == {str(path.relative_to(ROOT)) for path in (ROOT / "spdempi").rglob("*.py")} | {"spdempi/py.typed"}
    assert 'Requires-Dist: mpich; extra == "mpich"' in metadata and "Requires-Dist: mpich\n" not in metadata

    subprocess.run([*pip, "install", *offline, "--no-compile", "--target", target, wheel], check=True)

    def output(*words):
        return subprocess.check_output(words, cwd=tmp_path, env=environment(PYTHONPATH=str(target)), text=True)

    assert output(sys.executable, "-c", "import spdempi; print(spdempi.__file__)").startswith(str(target))
    assert output(target / "bin/spdempi", "--version") == f"spdempi {spdempi.__version__}\n"
    assert "wrote" in output(target / "bin/spdempi", JOBS / "example1_single_noise.toml")
