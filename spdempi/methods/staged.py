"""The recursive multi-stage algorithm of the paper, which Wiener chaos and stochastic collocation share.

Step 1  From each basis function e_l, solve over one stage [0, Δ] for φ_α(Δ; e_l), or v_κ(Δ; e_l).
Step 2  Evaluate q_{α,l,m} = (φ_α(Δ; e_l), e_m), or h_{κ,l,m} = (v_κ(Δ; e_l), e_m).
Step 3  Q_lm(t_i) = Σ_{j,k} Q_jk(t_{i-1}) Σ_α q_{α,j,l} q_{α,k,m}/α!, or the same for H with h and the weights W_κ.
"""

import numpy as np

from spdempi.covariance.dense import DenseForm
from spdempi.covariance.stage_map import Moments
from spdempi.methods.assembly import Assemblies, Assembly
from spdempi.methods.expansion import Expansion
from spdempi.runtime.runtime import Runtime
from spdempi.stepping.stage import Scheme
from spdempi.stepping.walk import Walk


def recursive_multistage(
    expansion: Expansion, scheme: Scheme, form: DenseForm, walk: Walk[Moments], runtime: Runtime
) -> None:
    """Carry the moments along the walk. One tensor serves all equal stages, unless the equation depends on time."""
    assemblies = Assemblies(expansion, scheme, form.holdings(len(expansion.weights)), walk, runtime)
    for stretch in walk.stretches(assemblies.longest_stretch):
        with assemblies.of(stretch) as assembly:
            steps_1_and_2(expansion, assembly, runtime)
            with runtime.clock.timed("step3"), form.at_work() as on_this_rank:
                for tensor, stages in assembly.serving(stretch) if on_this_rank else ():
                    # Step 3: the formula is `StageMap`, and the form takes the fastest route through its powers.
                    for count, moments in form.iterate(tensor, expansion.weights, walk.state, stages):
                        walk.arrive(count, moments)


def steps_1_and_2(expansion: Expansion, assembly: Assembly, runtime: Runtime) -> None:
    """Fill the assembly's tensors. In each round, every rank solves for a few blocks of them."""
    with runtime.clock.timed("step1"):
        if len(assembly.stages) > 1:
            assembly.solve_by_stages()
        for blocks in assembly.rounds():
            with runtime.world.together():
                solutions = []
                for terms, starts in blocks:
                    basis_functions = np.eye(len(starts), expansion.equation.size, starts.start)
                    solutions.append(expansion.solve(assembly.stages[0], terms, basis_functions))  # Step 1
            # Step 2: a state holds its products with the e_m, so the solutions only need to be sent to their places.
            assembly.collect(solutions)
