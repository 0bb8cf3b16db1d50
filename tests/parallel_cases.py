"""Small jobs that between them take every path through the ranks and the checkpoints."""

import numpy as np

from tests.support import example3, periodic, problem, walls


def with_method(config, **method):
    return config | {"method": config.get("method", {}) | method}


def _changing(points, **tables):
    return problem(
        "0.2*u_xx + t", ["0.3*cos(t)*u_x", "x*u"], "1", walls(points, values=[1, "t"]), outputs=[0.3, 0.5], **tables
    )


def _plane(**tables):
    noise = ["0.4*sin(y)*u_x", {"term": "0.3*u", "correlation": "cos(x - x2)"}]
    return problem("0.2*(u_xx + u_yy)", noise, "cos(x)", periodic(6), y=periodic(5), outputs=[0.33], **tables)


def _wide(speed, end):
    """Enough unknowns for the ranks to share the columns."""
    noise, method = ["0.1*sin(y)*u_x", "0.3*cos(x)*u + 0.1"], {"name": "moments", "tolerance": 1e-4}
    drift = f"0.02*(u_xx + u_yy) + {speed}*sin(x)*u_y"
    return problem(drift, noise, "cos(x + y)", periodic(17), end, y=periodic(16), outputs=2, method=method)


def _matrices(**method):
    x = np.linspace(0, 1, 120)
    drift = np.diff(np.eye(120), 2, prepend=0, append=0) * 50
    table = {"calculus": "ito", "drift": drift, "noise": [np.diag(x)], "initial": np.sin(3 * x)}
    return {"matrices": table, "time": {"end": 1, "outputs": 2}, "method": method}


def _system(speed="1", end=0.5, **method):
    """Complex, with a mass, and with walls that have two conditions and values."""
    drift = {"a": f"-0.01*a_xxxx + {speed}*i*b - a", "b": "0.2*b_xx - a - b"}
    noise = [{"a": "0.3*x*b"}, {"b": "0.2*i*b + x"}]
    x = walls(7, "a = 0, a_xx = 1, b_x = 0")
    config = problem(drift, noise, {"b": "1"}, x, end, "stratonovich", outputs=1, method=method)
    config["equation"]["mass"] = {"a": "a - 0.1*a_xx"}
    return config


_CHOSEN = {"interval": [0, 1], "boundary": "neumann"}
_ALL = {"covariance": "all"}
_OBSERVED = {
    "observables": {"probe": "at(u_x, x = 1)", "gradient": "integral(u_x^2)"},
    "output": {"lags": [0.5], "power_spectrum": True},
}
CASES = {
    "wce": example3(9, method={"step": 0.1, "modes": 2}, output={"propagator": True, **_ALL}),
    "wce, many stages": example3(9, method={"step": 0.001}),
    "fewer tasks than ranks": problem(
        "0", ["u"], "2 + cos(x)", periodic(2), method={"step": 0.25, "recursion": "distributed"}
    ),
    "scm": _plane(method={"name": "scm", "step": 0.125, "level": 3}, output={"propagator": True}),
    "wce, distributed": _plane(method={"step": 0.125, "recursion": "distributed"}, output=_ALL),
    "observed, distributed": example3(9, method={"step": 0.25, "recursion": "distributed"}, **_OBSERVED),
    "observed, low rank": example3(9, method={"step": 0.25, "storage": "lowrank"}, **_OBSERVED),
    "observed, sampled": example3(6, method={"name": "montecarlo", "step": 0.25, "samples": 5100}, **_OBSERVED),
    "observed, blocks": problem("u_xx", ["u"], "exp(sin(x))", periodic(7), method={"storage": "blocks"}, **_OBSERVED),
    "observed, then steady": problem("u_xx - u", ["u", "sin(x)"], "1", periodic(5), np.inf, outputs=[1], **_OBSERVED),
    "scm, distributed": _changing(6, method={"name": "scm", "step": 0.25, "substeps": 2, "recursion": "distributed"}),
    "stages shared": _changing(6, method={"step": 0.125, "substeps": 2}),
    "low rank": _plane(method={"step": 0.125, "storage": "lowrank"}, output=_ALL),
    "low rank, changing": _changing(7, method={"step": 0.25, "substeps": 1, "storage": "lowrank"}),
    "low rank, additive": problem(
        "u_xx", ["1", "sin(x)"], "1", periodic(300), method={"step": 0.25, "storage": "lowrank"}
    ),
    "low rank, windowed": problem(
        "0.1*(u_xx + u_yy)",
        ["0.3*sin(y)*u_x", "0.3*sin(x)*u"],
        "cos(x)",
        periodic(50),
        y=periodic(48),
        outputs=2,
        method={"step": 0.25, "order": 1, "substeps": 1, "truncation": 1e-6},
    ),
    "tolerance": example3(9, method={"name": "wce", "tolerance": 1e-4}),
    "tolerance, low rank": example3(9, method={"storage": "lowrank", "tolerance": 1e-2}, outputs=2),
    "moments by Krylov": example3(9, method={"tolerance": 1e-6}),
    "moments by Radau": _changing(16, method={"name": "moments", "tolerance": 1e-3}),
    "moments by Chebyshev": _wide(1, 3),
    "moments by Dormand-Prince": _wide("cos(t)", 0.1),
    "sampling": _plane(method={"name": "montecarlo", "step": 0.25, "samples": 2500}, output={"moments": [3]}),
    "sampling to a tolerance": example3(6, method={"name": "montecarlo", "tolerance": 0.2}, outputs=1),
    "matrices, projected": _matrices(name="wce", storage="dense", tolerance=1e-2),
    "matrices, low rank": _matrices(step=0.25, substeps=1, storage="lowrank"),
    "a chosen grid": problem("0.1*u_xx", ["u"], "abs(x - 0.3)", _CHOSEN, outputs=1, method={"tolerance": 1e-3}),
    "a chosen grid, then a step": problem("0.1*u_xx", ["u/3"], "cos(pi*x)", _CHOSEN, outputs=1, method={"step": 0.1}),
    "blocks": problem("u_xx", ["sin(x)*u", "cos(x)*u"], "exp(sin(x))", periodic(9), method={"storage": "blocks"}),
    "steady, dense": problem(
        "u_xx - u_x + 1",
        ["x*u_x", "u"],
        "0",
        walls(7),
        np.inf,
        method={"storage": "dense"},
        output={"growth_rate": True},
    ),
    "steady blocks": problem(
        "u_xx - u + exp(sin(x))", ["sin(x)*u", "cos(x)*u"], "0", periodic(9), np.inf, method={"storage": "blocks"}
    ),
    "steady blocks, with walls": problem(
        "u_xx + u_yy - y*u_x",
        ["y*exp(sin(x))"],
        "0",
        periodic(5),
        np.inf,
        y=walls(8),
        method={"storage": "blocks"},
        output={"growth_rate": True},
    ),
    "a system, distributed": _system(step=0.25, substeps=1, recursion="distributed"),
    "a system, changing": _system("cos(t)", step=0.125, substeps=1),
    "a system, low rank": _system(step=0.25, substeps=1, storage="lowrank"),
    "a system, sampled": _system(name="montecarlo", step=0.25, samples=2500),
    "a record": example3(6, path={"record": [[0, 0, 0], [0.45, 1, -1], [1, 0.5, 0]]}, outputs=2),
    "drawn paths": example3(6, path={"count": 400, "seed": 3}, method={"step": 0.25}, outputs=2),
    "fewer paths than ranks": problem(
        "0.1*u_xx", ["u/3"], "2 + cos(pi*x)", _CHOSEN, outputs=1, path={"count": 2, "normalize": True}
    ),
    "exact paths": problem("u_xx", ["x"], "0", walls(8), initial_noise=["x - x^2"], outputs=2, path={"count": 400}),
    "higher moments": example3(6, method={"name": "scm", "step": 0.25, "level": 3}, output={"moments": [3]}),
    "a small field, solved twice": problem(
        {"u_t": "u_xx - u_t"}, [{"u_t": "u/100"}], {"u": "cos(pi*x)"}, walls(6, "neumann"), 0.01, outputs=1
    ),
}
