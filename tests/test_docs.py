"""The docs' configurations, commands and Python run as they are shown."""

import re
import subprocess
import sys
import tomllib

import pytest

import spdempi
from spdempi.problem.functions import FUNCTIONS
from spdempi.problem.settings import Method, Output, Run, Time
from tests.support import ROOT, environment

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUNNABLE = ("spdempi ", "mpiexec -n 2 python -m spdempi ")


def blocks(page):
    return re.findall(r"^```(toml|python|sh)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "page", [page for page in PAGES if {"toml", "python"} & set(dict(blocks(page)))], ids=lambda p: p.name
)
def test_page(page, tmp_path):
    """A page's configuration is saved under the name that its commands use."""
    names = re.findall(r"`(\w+\.toml)`", page.read_text())
    for language, text in blocks(page):
        commands = []
        if language == "toml":
            assert spdempi.solve(tomllib.loads(text)).warnings == []
            (tmp_path / (names or ["job.toml"])[0]).write_text(text)
        elif language == "python":
            commands = [[sys.executable, "-c", text]]
        else:
            commands = [["sh", "-c", line] for line in text.splitlines() if line.startswith(RUNNABLE)]
        for words in commands:
            done = subprocess.run(words, cwd=tmp_path, env=environment(), capture_output=True, stdin=subprocess.DEVNULL)
            assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_has_every_key_and_function():
    text = (ROOT / "docs/configuration.md").read_text()
    keys = [
        f"`{table.__name__.lower()}.{key}`" for table in (Time, Method, Output, Run) for key in table.__struct_fields__
    ]
    assert [key for key in keys if key not in text] == []
    assert set(FUNCTIONS) <= set(re.findall(r"\w+", text))
