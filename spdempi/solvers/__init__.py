"""Each method, joined with a recursion and the ranks, and offered as plans."""

from spdempi.running.plan import Solver
from spdempi.solvers import moments, montecarlo, scm, wce

SOLVERS: dict[str, Solver] = {
    "moments": moments.SOLVER,
    "wce": wce.SOLVER,
    "scm": scm.SOLVER,
    "montecarlo": montecarlo.SOLVER,
}
