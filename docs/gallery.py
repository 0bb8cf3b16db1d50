"""Run every example in jobs/, draw its picture into docs/gallery/, and write docs/gallery.md.

python docs/gallery.py             # all of them
python docs/gallery.py NAME...     # only these pictures, and the page
"""

import io
import os
import runpy
import sys
import tempfile
import time
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import spdempi

DOCS = Path(__file__).resolve().parent
JOBS, PICTURES = DOCS.parent / "jobs", DOCS / "gallery"
SUBJECTS = (
    "Heat and growth",
    "Finance",
    "Mixing and dynamos",
    "Light and quantum systems",
    "Flows",
    "Neurons and patterns",
    "Films and waves",
    "Fields in space and time",
    "Filtering and control",
)
LARGEST_PICTURE = 40_000  # bytes, since the pictures live in the repository
DOTS_PER_INCH = 75  # the fewest at which the labels can be read
MESH_CELLS = 24  # for a script; its figure is by the number of the unknown, and shows no more on a finer mesh

OPENING = """\
# Gallery

Each example is a file in [`jobs/`](../jobs), and is tested against a number found independently.
To solve one and draw it, in a clone:

```text
spdempi jobs/order_book.toml
spdempi plot order_book.h5
```

`python docs/gallery.py` runs them all and writes this page.
"""
LIMITS = """\
## What cannot be answered exactly

- **Statistics beyond the second moment**, such as a beam's scintillation, structure functions of order four,
  or the price of a tranche. `montecarlo` samples them, with standard errors.
  `scm` gives higher moments of the field at each point.
- **The variance at a point, if white noise makes it infinite**, as for diffusion in two dimensions.
  Averages and spectra are still exact.
- **Curved domains.** They need [matrices](configuration.md#matrices) from another program.
- **Nonlinear equations, and noise with jumps.** These are not solved at all.
"""


class Example(NamedTuple):
    path: Path
    title: str
    equation: str
    source: str
    run_time: str
    subject: str
    shows: str


def read_example(path: Path) -> Example:
    """From its opening comments: the title, four labelled lines, and then what the result shows."""
    lines = [line[1:].strip() for line in takewhile(lambda line: line[:1] == "#", path.read_text().splitlines())]
    labels = ["Equation", "Source", "Run time", "Subject"]
    labelled = dict(line.partition(": ")[::2] for line in lines[1:5])
    if list(labelled) != labels or labelled["Subject"] not in SUBJECTS:
        raise ValueError(f"{path} must open with comments: a title, {', '.join(labels)} (one of {SUBJECTS}).")
    return Example(path, lines[0].rstrip("."), *labelled.values(), " ".join(takewhile(bool, lines[5:])))


def examples() -> list[Example]:
    return [read_example(path) for path in sorted([*JOBS.glob("*.toml"), *JOBS.glob("*.py")])]


def solve(path: Path) -> spdempi.Result:
    """A script's `main` writes the configuration of its name into the working directory."""
    if path.suffix == ".toml":
        return spdempi.solve(path)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            runpy.run_path(str(path))["main"](MESH_CELLS)
            return spdempi.solve(f"{path.stem}.toml")
        finally:
            os.chdir(DOCS)


def picture(result: spdempi.Result) -> bytes:
    """The result's figure as a PNG, with as many colours and then pixels as fit."""
    import matplotlib.pyplot as plt
    from PIL import Image

    plt.switch_backend("agg")
    figure, drawn = result.plot(), io.BytesIO()
    figure.savefig(drawn, format="png", dpi=DOTS_PER_INCH)
    plt.close(figure)
    image, colours = Image.open(drawn).convert("RGB"), 128
    while True:
        packed = io.BytesIO()
        image.quantize(colours, Image.Quantize.MAXCOVERAGE).save(packed, "png", optimize=True)
        if packed.tell() < LARGEST_PICTURE:
            return packed.getvalue()
        if colours > 32:
            colours //= 2
        else:
            image = image.resize((int(0.9 * image.width), int(0.9 * image.height)), Image.Resampling.BOX)


def entry(example: Example) -> str:
    name, shows = example.path.name, example.shows.replace("*", r"\*").replace("<", r"\<")
    return (
        f"### {example.title}\n\n`{example.equation}`\n\n{shows}\n\n"
        f"![{example.title}](gallery/{example.path.stem}.png)\n\n"
        f"[`{name}`](../jobs/{name}) takes {example.run_time} Source: {example.source.rstrip('.')}.\n"
    )


def page(listed: list[Example]) -> str:
    groups = {subject: [entry(each) for each in listed if each.subject == subject] for subject in SUBJECTS}
    groups = {subject: entries for subject, entries in groups.items() if entries}
    contents = " · ".join(f"[{subject}](#{subject.lower().replace(' ', '-')})" for subject in groups)
    sections = ["\n".join([f"## {subject}\n", *entries]) for subject, entries in groups.items()]
    return "\n".join([OPENING, contents + "\n", *sections, LIMITS])


def main(names: list[str]) -> None:
    listed = examples()
    if unknown := set(names) - {each.path.stem for each in listed}:
        sys.exit(f"There is no example {', '.join(sorted(unknown))} in {JOBS}.")
    PICTURES.mkdir(exist_ok=True)
    for path in [each.path for each in listed if each.path.stem in names or not names]:
        start = time.process_time()
        result = solve(path)
        print(f"{path.name}: {time.process_time() - start:.1f} s", *result.warnings, sep="\n  ", flush=True)
        (PICTURES / f"{path.stem}.png").write_bytes(picture(result))
    (DOCS / "gallery.md").write_text(page(listed))


if __name__ == "__main__":
    main(sys.argv[1:])
