"""How far the waves of a system travel along one axis, by the dispersion relation of its typical coefficients."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from spdempi.arrays import Array
from spdempi.problem.equation import Equation
from spdempi.problem.forms import Form
from spdempi.problem.tree import Node
from spdempi.spectral.profile import NEGLIGIBLE, Profile

_SAMPLES, _WAVENUMBERS = 2048, 33
_ROUGH = 0.01  # of the largest Fourier coefficient: what counts of a load that has all wavenumbers


def highest_wavenumber(load: Profile, low: float, high: float, cut_off: bool) -> float:
    """Beyond it, the load's spectrum on that interval is negligible. It may be `cut_off` by a wall."""
    sizes = np.abs(np.fft.rfft(load.at(np.linspace(low, high, _SAMPLES)), 2 * _SAMPLES)).max(axis=0)
    share = _ROUGH if load.survey.breaks or cut_off else NEGLIGIBLE
    return float(np.flatnonzero(sizes > share * sizes.max()).max(initial=0) * math.pi / (high - low))


def wave_reach(
    equation: Equation, axis: str, typical: Callable[[Node], complex], highest: float, duration: float
) -> float:
    """The largest group velocity up to the `highest` wavenumber, times the time for which that wave lasts."""
    wavenumbers = np.linspace(-highest, highest, 2 * _WAVENUMBERS)

    def symbol(forms: Sequence[Form]) -> Array:
        matrices = np.zeros((len(wavenumbers), len(forms), len(forms)), complex)
        for row, form in enumerate(forms):
            for term in [term for term in form.terms if set(term.axes) <= {axis}]:
                powers = [step.args[1:] for step in term.operations if step.op == "fractional"]
                factor = math.prod(np.abs(shift.value + wavenumbers**2) ** power.value for power, shift in powers)
                local = (1j * wavenumbers) ** len(term.axes) * math.prod(map(typical, term.coefficients))
                matrices[:, row, equation.fields.index(term.field)] += (
                    local * factor * (len(powers) == len(term.operations))
                )
        return np.nan_to_num(matrices, posinf=0, neginf=0)

    drift = symbol(equation.drifts)
    rates: Array = np.linalg.eigvals(np.linalg.pinv(symbol(equation.masses)) @ drift if equation.masses else drift)
    rates = np.take_along_axis(rates, rates.imag.argsort(axis=1), axis=1)
    lifetimes = -math.log(NEGLIGIBLE) / np.maximum(-rates.real[1:], -math.log(NEGLIGIBLE) / duration)
    return float((np.abs(np.diff(rates.imag, axis=0)) / (wavenumbers[1] - wavenumbers[0]) * lifetimes).max())
