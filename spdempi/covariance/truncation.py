"""Cut a stack of rows to the fewest that keep nearly all of its variance, alike on any number of ranks."""

import numpy as np

from spdempi.arrays import EPSILON, Array, equal_groups, leading_count, scrambled_at
from spdempi.covariance.slabs import Slabs
from spdempi.errors import NumericalError

_LARGE_GRAM = 1500  # rows, from which threads speed up the eigenproblem
_LONG_ROWS = 2048  # entries, from which it pays to leave the negligible ones out of the products


class Truncation:
    """Works on slabs: (rows, width) arrays of which each rank has its own stretch."""

    def __init__(self, slabs: Slabs) -> None:
        self.slabs, self.world = slabs, slabs.world
        self._landmarks = np.empty((0, slabs.width))

    def mixtures(self, stack: Array, loss: float) -> Array:
        """Orthonormal mixtures of the rows, (kept, rows), by falling variance. They miss at most the share `loss`."""
        world, gram = self.world, self._gram(stack, loss)
        if not np.isfinite(gram).all():
            raise NumericalError(
                "the covariance is not finite. Lower method.step, or shorten time.end if it really grows so."
            )

        def leading() -> tuple[Array, Array]:
            variances, vectors = np.linalg.eigh(gram)
            variances, vectors = variances[::-1], vectors.T[::-1]
            count = leading_count(variances, loss * variances.sum())
            count = min(count, int((variances > 4 * EPSILON * variances[:1].sum()).sum()))
            return variances[:count], vectors[:count].copy()

        if len(gram) > _LARGE_GRAM:
            variances, vectors = world.on_root(leading)
        else:  # without the node's other cores: their threads would spin on into the other ranks' next work
            variances, vectors = world.broadcast(leading() if world.is_root else None)
        self._orient(vectors, equal_groups(variances), stack)
        return vectors

    def _gram(self, stack: Array, loss: float) -> Array:
        """The rows' inner products, without the entries that together hold a thousandth of the allowed loss.

        For a smooth solution in modes, those are most entries. They only help to choose the mixtures; none is dropped.
        """
        size = self.slabs.size
        if size > _LONG_ROWS:
            variances = np.einsum("rn,rn->n", stack, stack)
            needed = ~(variances < 1e-3 * loss * self._total(variances) / size)
            stack = stack.compress(needed, axis=1) if self._total(needed) < size / 2 else stack
        gram = stack @ stack.T
        self.world.add_up(gram)
        return gram

    def _total(self, stretch: Array) -> float:
        total = np.array([stretch.sum()], dtype=float)
        self.world.add_up(total)
        return float(total[0])

    def _orient(self, vectors: Array, groups: list[Array], stack: Array) -> None:
        """Fix, in place, what round-off decides: each vector's sign, and the basis of each group of equal variance.

        A group's rows are turned until their products with some fixed rows form a triangle with a positive diagonal.
        """
        most = max((members.shape[1] for members in groups), default=1)
        if most > len(self._landmarks):
            counters = np.arange(1.0, self.slabs.width + 1) + self.slabs.stretches[self.world.rank].start
            self._landmarks = scrambled_at(counters + self.slabs.size * np.arange(most)[:, None])
        products = vectors @ (stack @ self._landmarks[:most].T)
        self.world.add_up(products)
        signs = np.copysign(1, products[:, :1])
        vectors *= signs
        products *= signs
        for members in groups:
            turns, triangles = np.linalg.qr(products[members, : members.shape[1]])
            signs = np.copysign(1, triangles.diagonal(axis1=1, axis2=2))
            vectors[members] = signs[:, :, None] * turns.swapaxes(1, 2) @ vectors[members]
