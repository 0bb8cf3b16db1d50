# A leak in an L-shaped room.
# Equation: du = (kappa laplacian(u) - v . grad(u) + f) dt + a(x) u dw1 + g(x) dw2, on a finite-element mesh
# Source: advection and diffusion with linear elements, assembled by scikit-fem
# Run time: about 20 s on one core.
# Subject: Mixing and dynamos
# The matrices of another program stand in place of a typed equation. The figure is of a coarser mesh, by unknown.
"""du = (κ Δu - v·∇u + f) dt + a(x) u dw_1 + g(x) dw_2  in an L-shaped room, on a finite-element mesh.

A pollutant leaks at a fluctuating rate into a draught that turns the corner. It is taken up by the walls, and by
a filter whose efficiency fluctuates. This script writes the matrices and the configuration; it needs scikit-fem.

    python jobs/l_shaped_room.py                          # 51,745 unknowns; or give another number of cells
    mpiexec -n 2 python -m spdempi l_shaped_room.toml
"""

import sys

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot, grad

CONFIGURATION = """\
[matrices]
calculus = "ito"
mass = "room_mass.npz"
drift = "room_drift.npz"
noise = ["room_filter.npz"]
source = "room_leak.npy"
forcing = "room_gusts.npy"

[time]
end = 4

[method]
tolerance = 1e-4
"""


def bump(x, centre, width):
    return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / width**2)


def draught(x):
    """The curl of a stream function that vanishes on the outer walls and on the two inner ones."""
    return 0.3 * np.array([np.sin(np.pi * x[0]) * np.cos(np.pi * x[1]), -np.cos(np.pi * x[0]) * np.sin(np.pi * x[1])])


def main(cells: int = 132) -> None:
    """The room is [-1, 1]² without its upper right quarter, with that many cells to a unit of length."""
    line = np.linspace(-1, 1, 2 * cells + 1)
    mesh = skfem.MeshTri.init_tensor(line, line).restrict(lambda x: (x[0] < 0) | (x[1] < 0))
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    inner = basis.complement_dofs(basis.get_dofs())
    forms = {
        "mass": lambda u, v, w: u * v,
        "drift": lambda u, v, w: -0.02 * dot(grad(u), grad(v)) - dot(draught(w.x), grad(u)) * v,
        "filter": lambda u, v, w: 0.8 * bump(w.x, (-0.5, -0.5), 0.4) * u * v,
    }
    for name, form in forms.items():
        sparse.save_npz(f"room_{name}.npz", skfem.BilinearForm(form).assemble(basis)[inner][:, inner])
    leak = skfem.LinearForm(lambda v, w: bump(w.x, (-0.3, 0.2), 0.15) * v).assemble(basis)[inner]
    np.save("room_leak.npy", leak)
    np.save("room_gusts.npy", 0.5 * leak)
    np.save("room_points.npy", mesh.p[:, inner])
    with open("l_shaped_room.toml", "w") as file:
        file.write(CONFIGURATION)
    print(f"wrote l_shaped_room.toml, with {len(inner):,} unknowns")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
