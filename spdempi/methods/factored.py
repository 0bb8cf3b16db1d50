"""The recursion on a low-rank factor of the covariance: Step 1 starts from the factor's rows, not from every e_l."""

from functools import lru_cache, partial

import numpy as np

from spdempi.arrays import Array
from spdempi.covariance.factor import FactorForm
from spdempi.methods.assembly import Assembly
from spdempi.methods.chaos import WienerChaos
from spdempi.methods.staged import steps_1_and_2
from spdempi.runtime.runtime import Runtime
from spdempi.stepping.stage import Scheme, Stage
from spdempi.stepping.walk import Walk


def recursion_on_factor(
    chaos: WienerChaos, scheme: Scheme, form: FactorForm, walk: Walk[Array], runtime: Runtime, by_tensor: bool
) -> None:
    """Carry the factor along the walk. With `by_tensor`, every rank holds q, and multiplies the rows by it."""

    @lru_cache(maxsize=1)
    def tensor(stage: Stage) -> Array:
        assembly = Assembly(runtime.world, chaos, [stage], [range(len(chaos.weights))] * runtime.world.size)
        steps_1_and_2(chaos, assembly, runtime)
        return assembly.tensors[0]

    def multiplied(stage: Stage, rows: Array) -> Array:
        return np.asarray(rows @ tensor(stage))

    for leg, index, count in walk.stretches(1):
        stage, seed = scheme.stage(leg, index), (walk.leg_index, index)
        walk.state = form.widened(walk.state, partial(chaos.propagate, stage))
        dynamics, form.fraction_done = form.window.dynamics, (stage.start + stage.length) / walk.schedule.times[-1]
        if chaos.equation.deterministic:
            walk.arrive(count, form.recursion.mean_stage(walk.state, partial(stage.drifted, dynamics)))
        elif chaos.equation.additive:
            propagate, drift = partial(chaos.propagate, stage, dynamics), partial(stage.drifted, dynamics)
            walk.arrive(count, form.recursion.additive_stage(walk.state, propagate, drift, seed))
        elif by_tensor and not leg.detour:
            walk.arrive(count, form.recursion.stage(walk.state, partial(multiplied, stage._replace(start=0.0)), seed))
        else:
            walk.arrive(count, form.recursion.stage(walk.state, partial(chaos.propagate, stage, dynamics), seed))
