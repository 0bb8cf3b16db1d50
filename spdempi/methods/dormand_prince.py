"""Explicit steps of order 8 for the moment equation with coefficients in time.

The pair is DOP853, from Hairer, Nørsett and Wanner, *Solving Ordinary Differential Equations I*. Its numbers are
SciPy's, written out since importing `scipy.integrate` takes longer than a small problem.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from spdempi.arrays import TINY, Array
from spdempi.covariance.generator import Generator
from spdempi.covariance.panel_generator import PanelGenerator
from spdempi.covariance.panels import LARGEST_WHOLE, Panels
from spdempi.covariance.stage_map import Moments
from spdempi.methods.explicit_step import Gauge, Step
from spdempi.sde.equation import LinearSDE
from spdempi.stepping.schedule import SHARPNESS

STAGES = 12
STABLE_REACH = 6.0  # of the step times the fastest rate, along the real and the imaginary axis alike
_SAFETY, _SHRINK, _GROW = 0.9, 0.2, 100  # the bounds of the step controller's factor
_CAUTION = 0.2  # the power of a factor above 1; at the edge of stability, full growth has a third of the steps rejected
_TINY_SIZE, _FEW_NOISES = 64, 4  # up to both, even pointwise noises are fastest as matrices
_BELOW_DIAGONAL = """
    0.05260015195876773 0.0197250569845379 0.0591751709536137 0.02958758547680685 0 0.08876275643042054
    0.2413651341592667 0 -0.8845494793282861 0.924834003261792 0.037037037037037035 0 0 0.17082860872947386
    0.12546768756682242 0.037109375 0 0 0.17025221101954405 0.06021653898045596 -0.017578125 0.03709200011850479 0 0
    0.17038392571223998 0.10726203044637328 -0.015319437748624402 0.008273789163814023 0.6241109587160757 0 0
    -3.3608926294469414 -0.868219346841726 27.59209969944671 20.154067550477894 -43.48988418106996
    0.47766253643826434 0 0 -2.4881146199716677 -0.590290826836843 21.230051448181193 15.279233632882423
    -33.28821096898486 -0.020331201708508627 -0.9371424300859873 0 0 5.186372428844064 1.0914373489967295
    -8.149787010746927 -18.52006565999696 22.739487099350505 2.4936055526796523 -3.0467644718982196
    2.273310147516538 0 0 -10.53449546673725 -2.0008720582248625 -17.9589318631188 27.94888452941996
    -2.8589982771350235 -8.87285693353063 12.360567175794303 0.6433927460157636
"""
_WEIGHTS_AND_ERRORS = """
    0.054293734116568765 0 0 0 0 4.450312892752409 1.8915178993145003 -5.801203960010585 0.3111643669578199
    -0.1521609496625161 0.20136540080403034 0.04471061572777259 0.01312004499419488 0 0 0 0 -1.2251564463762044
    -0.4957589496572502 1.6643771824549864 -0.35032884874997366 0.3341791187130175 0.08192320648511571
    -0.022355307863886294 -0.18980075407240762 0 0 0 0 4.450312892752409 1.8915178993145003 -5.801203960010585
    -0.4226823213237919 -0.1521609496625161 0.20136540080403034 0.02265179219836082
"""
_TABLEAU = np.zeros((STAGES + 3, STAGES + 1))  # rows: the stages, the result, two errors; column 0 is for the start
_TABLEAU[:, 1:][np.tril_indices(STAGES, -1)] = np.array(_BELOW_DIAGONAL.split(), float)
_TABLEAU[STAGES:, 1:] = np.array(_WEIGHTS_AND_ERRORS.split(), float).reshape(3, STAGES)
_NODES = _TABLEAU[:STAGES].sum(axis=1)


def is_tiny(equation: LinearSDE) -> bool:
    return equation.size <= _TINY_SIZE and equation.noise_count <= _FEW_NOISES


class DormandPrince:
    """A `Stepper`. A mean and this rank's panels are one flat vector, so each stage is one product with the earlier."""

    passes_outputs = False
    steps_per_piece = 5  # a longer step can span a period of a coefficient, and then its estimate may vanish by chance

    def __init__(self, equation: LinearSDE, panels: Panels, gauge: Gauge) -> None:
        self.equation, self.panels, self.gauge = equation, panels, gauge
        self.first_length, self.applications = 1 / max(equation.rates.fastest, 1 / equation.end), 0
        self._generator = PanelGenerator(equation, panels) if equation.size > LARGEST_WHOLE else None
        self._stack = np.empty((STAGES + 2, equation.size + np.prod(panels.shape)))  # the start, the rates, a stage
        self._moments = [self._unpacked(row) for row in self._stack]

    def _unpacked(self, flat: Array) -> Moments:
        return Moments(flat[: self.equation.size], flat[self.equation.size :].reshape(self.panels.shape))

    def _rates(self, times: Array) -> Iterator[None]:
        """For each time in turn, fill the next row of the stack with the rate of its last row."""
        (mean, covariance), generator = self._moments[-1], self._generator
        for time, out in zip(times.tolist(), self._moments[1:], strict=False):
            if generator is None:
                whole = Generator(self.equation.at(time))
                np.dot(mean, whole.mean_change, out=out.mean)
                np.add(whole.covariance_rate(covariance[0]), whole.source(mean), out=out.covariance[0])
            else:
                generator.move_to(time)
                out.mean[:] = generator.operators.drift(mean[None])[0]
                for index, panel in enumerate(generator.rates(covariance, mean[None], mean[None])):
                    out.covariance[index] = panel
            yield

    def _tiny_rates(self, times: Array) -> Iterator[None]:
        """The same in three products, with m stacked on C. Here the number of NumPy calls decides the time."""
        size, count, (drifts, noises) = self.equation.size, self.equation.noise_count, self.equation.matrices(times)
        rows, halved = self._stack.reshape(-1, size + 1, size), np.empty((count, size + 1, size))
        stage, left = rows[-1], halved.reshape(-1, size).T
        for index, out in enumerate(rows[1:-1]):
            noise = noises[index] if noises.ndim == 4 else noises
            if noises.ndim == 4 or not index:
                np.multiply(noise, 0.5, out=halved[:, 1:])
            pushed = stage @ noise
            np.multiply(pushed[:, 0], 0.5, out=halved[:, 0])
            np.dot(stage, drifts[index] if drifts.ndim == 3 else drifts, out=out)
            half = np.dot(left, pushed.reshape(-1, size))
            half += out[1:]
            np.add(half, half.T, out=out[1:])
            yield

    def step(self, time: float, length: float, moments: Moments, allowed: float, outputs: Sequence[float]) -> Step:
        stack, start, equation = self._stack, self._moments[0], self.equation
        start.mean[:], start.covariance[:] = moments
        weights = length * _TABLEAU
        weights[: STAGES + 1, 0] = 1
        inset = min(10 * SHARPNESS * (abs(equation.start) + time + length), length / 2)  # an end may be a jump
        rates = (self._tiny_rates if is_tiny(equation) else self._rates)(
            time + (length * _NODES).clip(inset, length - inset)
        )
        for index in range(STAGES):
            np.dot(weights[index, : index + 1], stack[: index + 1], out=stack[-1])
            next(rates)
        self.applications += STAGES
        results, size = weights[STAGES:] @ stack[:-1], equation.size
        reached = self._unpacked(results[0].copy())
        norms, fifth, third = self.gauge.norms(results[:, :size], results[:, size:].reshape(3, *self.panels.shape))
        sizes = self.gauge.sizes(norms)
        errors = fifth * (fifth / (np.hypot(fifth, 0.1 * third) + TINY))
        excess = float((errors / sizes).max()) / allowed
        factor = min(max(_SAFETY * max(excess, TINY) ** (-1 / 8), _SHRINK), _GROW) if excess < np.inf else _SHRINK
        return Step(reached, sizes, errors, excess <= 1, min(factor, factor**_CAUTION) * length)
