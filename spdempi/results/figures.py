"""One figure for any result, and one for a convergence study."""

import textwrap
from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from spdempi.arrays import Array, largest
from spdempi.errors import InputError
from spdempi.results.extras import optional
from spdempi.results.layout import has_grid, spatial_dimensions
from spdempi.results.safe_files import replacing

_FORMATS = (".png", ".pdf", ".svg")
_MARKED_POINTS = 30  # fewer are drawn one by one
_NEGLIGIBLE_MODE = 1e-12  # of the first mode's variance: round-off


def new_figure(path: Path | None, size: tuple[float, float]) -> Any:
    """A figure that needs no screen if it is bound for a file, and one in pyplot otherwise."""
    if path is None:
        return optional("matplotlib.pyplot").figure(figsize=size, layout="constrained")
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a figure's name must end in {', '.join(_FORMATS)}.")
    return optional("matplotlib.figure").Figure(figsize=size, layout="constrained")


def _finished(figure: Any, path: Path | None) -> Any:
    if path is not None:
        try:
            with replacing(path) as file:
                figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
        except OSError as error:
            raise InputError(f"{path}: cannot write the figure ({error.strerror}). Choose another place.") from None
    return figure


def result_figure(data: Mapping[str, Array], attrs: Mapping[str, Any], path: Path | None) -> Any:
    axes = spatial_dimensions(data)
    figure = new_figure(path, {1: (10, 7.2), 2: (12.5, 7.2), 3: (12, 10)}[len(axes)])
    draw = {1: _line, 2: _plane, 3: _volume}[len(axes)] if has_grid(data) else _unknowns
    draw(figure, data, axes)
    title = textwrap.shorten(attrs["equation"], 130, placeholder=" ...")
    figure.suptitle(title + "\n(this run has warnings: see spdempi show)" * bool(attrs["warnings"]), fontsize=10)
    return _finished(figure, path)


def _map(panel: Any, across: tuple[str, Array], up: tuple[str, Array], values: Array, title: str, signed: bool) -> None:
    """values[across, up] in colour: diverging about zero if they change sign, and sequential otherwise."""
    reach = largest(values)
    if signed and min(values.max(), -values.min()) > 0.02 * reach:
        colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    else:
        flat = np.ptp(values) <= 1e-6 * reach  # round-off must not look like structure
        limits = sorted([0.0, 2 * values.mean() or 1.0]) if flat else (values.min(), values.max())
        colours = {"cmap": "viridis", "vmin": limits[0], "vmax": limits[1]}
    mesh = panel.pcolormesh(across[1], up[1], values.T, shading="gouraud", rasterized=True, **colours)
    panel.figure.colorbar(mesh, ax=panel)
    panel.set(xlabel=across[0], ylabel=up[0], title=title)


def _energy(panel: Any, data: Mapping[str, Array], axes: Sequence[str]) -> None:
    style = ".-" if len(data["time"]) < _MARKED_POINTS else "-"
    total = r"total, $\int E u^2$" if has_grid(data) else r"$E\,u^T$ mass $u$"
    panel.plot(data["time"], data["energy"], style, label=total)
    if has_grid(data):  # with a mass matrix, the variance's share would need the covariance at every time
        of_variance = data["variance"]
        for axis in axes[::-1]:
            of_variance = of_variance @ data[f"{axis}_weights"]
        panel.plot(data["time"], of_variance, style, label="of the variance")
    panel.set(xlabel="t", ylabel="energy", title="Energy")
    panel.legend(frameon=False)


def _band(panel: Any, nodes: Array, mean: Array, variance: Array) -> None:
    deviation = np.sqrt(variance.clip(0))
    panel.fill_between(nodes, mean - deviation, mean + deviation, alpha=0.25, lw=0, label="± one standard deviation")
    panel.plot(nodes, mean, label="mean")
    panel.margins(x=0)


def _line(figure: Any, data: Mapping[str, Array], axes: Sequence[str]) -> None:
    (band, spread), (pairs, energy) = figure.subplots(2, 2)
    (name,), end = axes, data["time"][-1]
    nodes = data[name]
    _band(band, nodes, data["mean"][-1], data["variance"][-1])
    band.plot(nodes, data["mean"][0], ":", color="grey", label="mean at t = 0")
    band.set(xlabel=name, ylabel="u", title=f"Mean at t = {end:g}")
    band.legend(frameon=False, fontsize=9)
    _map(spread, (name, nodes), ("t", data["time"]), data["variance"].T, "Variance", signed=False)
    if "covariance" in data:
        _map(
            pairs, (name, nodes), (f"{name}2", nodes), data["covariance"][-1], f"Covariance at t = {end:g}", signed=True
        )
    elif "modes" in data:
        some = slice(None, None, -(-len(nodes) // 512))
        modes = data["modes"][:, some]
        title = f"Covariance at t = {end:g}, from {len(modes)} modes"
        _map(
            pairs,
            (name, nodes[some]),
            (f"{name}2", nodes[some]),
            (modes.T * data["mode_variance"]) @ modes,
            title,
            True,
        )
    else:
        _map(pairs, (name, nodes), ("t", data["time"]), data["mean"].T, "Mean", signed=True)
    _energy(energy, data, axes)


def _unknowns(figure: Any, data: Mapping[str, Array], axes: Sequence[str]) -> None:
    """Neighbours in the numbering need not be neighbours in space, so no line joins them."""
    (name,), panels = axes, figure.subplots(2, 2).ravel()
    few = len(data[name]) < _MARKED_POINTS
    for panel, (title, values, _) in zip(panels, _fields(data, modes=0), strict=False):
        panel.plot(data[name], values, "o" if few else ".", markersize=6 if few else 3, rasterized=not few)
        panel.axhline(0, color="grey", lw=0.5)
        panel.set(xlabel=name, ylabel="u", title=title)
        panel.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=6)
    spectrum, panel = data.get("mode_variance", np.zeros(0)), panels[2]
    spectrum = spectrum[spectrum > _NEGLIGIBLE_MODE * largest(spectrum)]
    if len(spectrum) > 1:
        panel.semilogy(np.arange(1, len(spectrum) + 1), spectrum, ".-")
        panel.set(xlabel="mode", ylabel="variance", title="Spectrum of the final covariance")
        panel.locator_params(axis="x", integer=True)
    else:
        widest = int(data["variance"].max(axis=0).argmax())
        _band(panel, data["time"], data["mean"][:, widest], data["variance"][:, widest])
        panel.set(xlabel="t", ylabel="u", title=f"Unknown {widest}, of largest variance")
        panel.legend(frameon=False, fontsize=9)
    _energy(panels[3], data, axes)


def _fields(data: Mapping[str, Array], modes: int) -> list[tuple[str, Array, bool]]:
    """The title, values and signedness of the mean, the deviation and the leading modes that carry variance."""
    end = data["time"][-1]
    fields = [
        (f"Mean at t = {end:g}", data["mean"][-1], True),
        ("Standard deviation", np.sqrt(data["variance"][-1].clip(0)), False),
    ]
    for index, variance in enumerate(data.get("mode_variance", np.zeros(0))[:modes]):
        if variance > _NEGLIGIBLE_MODE * data["mode_variance"][0]:
            fields.append((f"Mode {index + 1}, variance {variance:.3g}", data["modes"][index], True))
    return fields


def _plane(figure: Any, data: Mapping[str, Array], axes: Sequence[str]) -> None:
    fields = _fields(data, modes=3)
    rows = 1 + (len(fields) > 2)
    figure.set_figheight(3.6 * rows)
    across, up = ((axis, data[axis]) for axis in axes)
    for place, (title, values, signed) in zip((1, 2, 4, 5, 6), fields, strict=False):
        _map(figure.add_subplot(rows, 3, place), across, up, values, title, signed)
    _energy(figure.add_subplot(rows, 3, 3), data, axes)


def _volume(figure: Any, data: Mapping[str, Array], axes: Sequence[str]) -> None:
    fields = _fields(data, modes=1)
    figure.set_figheight(3.3 * len(fields))
    for row, (title, values, signed) in zip(figure.subplots(len(fields), 3), fields, strict=True):
        for panel, shown in zip(row, combinations(range(3), 2), strict=True):
            hidden = 3 - sum(shown)
            # The plane with most in it: a fixed one could be a plane of zeros.
            sizes = (values**2).sum(axis=shown)
            index = int(np.argmax(sizes >= (1 - 1e-6) * sizes.max()))
            across, up = ((axes[each], data[axes[each]]) for each in shown)
            where = f"{title}\n{axes[hidden]} = {data[axes[hidden]][index]:.3g}"
            _map(panel, across, up, values.take(index, axis=hidden), where, signed)


def convergence_figure(steps: Array, errors: Mapping[str, Array], order: int | None, title: str, path: Path) -> Any:
    """Each measure of the error against the step, and a line of the expected slope through the last measure."""
    figure = new_figure(path, (6.4, 4.8))
    panel = figure.subplots()
    for (label, values), marker in zip(errors.items(), "s^o", strict=True):
        panel.loglog(steps, np.where(values > 0, values, np.nan), f"{marker}-", label=label)
    if order and values[0] > 0:
        panel.loglog(steps, 2 * values[0] * (steps / steps[0]) ** order, "k--", lw=1, label=f"expected slope, {order}")
    panel.set(xlabel="step Δ", ylabel="relative error of the second moment", title=title)
    panel.grid(alpha=0.3)
    panel.legend(frameon=False)
    return _finished(figure, path)
