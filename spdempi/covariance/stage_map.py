"""The stage map: what one stage does to the mean m and the central covariance C.

    m ← A_0 m        C ← A_0 C A_0ᵀ + Σ_{j≥1} w_j A_j (C + m mᵀ) A_jᵀ

This is the paper's Q ← Σ w_j A_j Q A_jᵀ for Q = C + m mᵀ, arranged so that a small variance keeps its digits.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spdempi.arrays import EPSILON, Array, largest, symmetrized

ROUTE_ACCURACY = 1e-11  # a shortcut that would change the covariance by more than this share is not taken
_WORK_ENTRIES = 2**17  # numbers in one product, so that it stays in the cache
_WORTHWHILE = 0.75  # of the terms; a compression that keeps more is not worth its round-off


class Moments(NamedTuple):
    """The mean, shape (size,), and the exactly symmetric central covariance, (size, size)."""

    mean: Array
    covariance: Array

    @classmethod
    def initial(cls, mean: Array, factor: Array) -> "Moments":
        """From a (count, size) factor Z of the covariance ZᵀZ."""
        return cls(mean, symmetrized(factor.T @ factor))


Progress = Iterator[tuple[float, Moments]]
"""The moments at rising counts of stages (or times): all that were asked for, and maybe others between them."""


def sandwich(terms: Array, weights: Array, moment: Array, columns: slice = slice(None)) -> Array:
    """Some `columns` of Σ w_j A_j Q A_jᵀ, where terms[j] = A_jᵀ. Small terms are stacked into large products."""
    size = len(moment)
    batch = max(1, _WORK_ENTRIES // size**2)
    total = None
    for first in range(0, max(len(terms), 1), batch):
        some = terms[first : first + batch]
        halves = moment @ some[:, :, columns]
        halves *= weights[first : first + batch, None, None]
        part = some.reshape(-1, size).T @ halves.reshape(-1, halves.shape[2])
        total = part if total is None else np.add(total, part, out=total)
    return np.asarray(total)


def noise_source(terms: Array, weights: Array, mean: Array) -> Array:
    """Σ w_j (A_j m)(A_j m)ᵀ."""
    pushed = mean @ terms
    return np.asarray((pushed.T * weights) @ pushed)


class StageMap:
    """`terms[j]` is A_jᵀ, shape (terms, size, size), and `weights[0]` is 1."""

    def __init__(self, terms: Array, weights: Array) -> None:
        self.terms, self.weights = terms, weights

    def __call__(self, moments: Moments) -> Moments:
        total = sandwich(self.terms, self.weights, moments.covariance)
        total += noise_source(self.terms[1:], self.weights[1:], moments.mean)
        return Moments(moments.mean @ self.terms[0], symmetrized(total))

    def compressed(self, mean: Array) -> "StageMap":
        """The same map to round-off with fewer terms, since the A_j are nearly dependent; or else itself.

        Terms of each sign are compressed apart, so that a dropped direction matters only by its square.
        """
        flat = self.terms[1:].reshape(len(self.terms) - 1, -1)
        weights = self.weights[1:]
        roots = np.sqrt(np.abs(weights))
        gram = (flat @ flat.T) * np.outer(roots, roots)
        if not np.isfinite(gram).all():
            return self
        mixtures, signs = [], [1.0]
        for sign in (1.0, -1.0):
            group = np.flatnonzero(np.sign(weights) == sign)
            sizes, vectors = np.linalg.eigh(gram[np.ix_(group, group)])
            kept = vectors[:, sizes > 5 * EPSILON * largest(sizes)].T
            mixture = np.zeros((len(kept), len(flat)))
            mixture[:, group] = kept * roots[group]
            mixtures.append(mixture)
            signs += [sign] * len(kept)
        if len(signs) > _WORTHWHILE * len(self.terms):
            return self
        terms = np.empty((len(signs), *self.terms.shape[1:]))
        terms[0] = self.terms[0]
        np.matmul(np.concatenate(mixtures), flat, out=terms[1:].reshape(len(signs) - 1, flat.shape[1]))
        smaller = StageMap(terms, np.array(signs))
        # A term that is tiny as a matrix may still be the only one that acts on this solution.
        before, after = (noise_source(each.terms[1:], each.weights[1:], mean) for each in (self, smaller))
        return smaller if largest(after - before) <= ROUTE_ACCURACY * largest(before) else self

    def change(self, pair: Array, scale: float) -> Array:
        """What one stage adds to the pair (C/scale, m mᵀ), shape (2, size, size), in which the map is linear."""
        moved = self.terms[0].T @ pair @ self.terms[0]
        moved[0] += sandwich(self.terms[1:], self.weights[1:], pair[0] + pair[1] / scale)
        return symmetrized(moved) - pair

    @cached_property
    def mean_change(self) -> Array:
        return np.asarray(self.terms[0] - np.eye(self.terms.shape[1]))

    @cached_property
    def noise_strengths(self) -> Array:
        """Σ_{j≥1} |w_j| |A_j e_l|² for each l."""
        return np.asarray(np.abs(self.weights[1:]) @ np.einsum("jlm,jlm->jl", self.terms[1:], self.terms[1:]))

    @staticmethod
    def evolution(change: Array, span: float) -> Array:
        """What a matrix `change` per stage amounts to over `span` stages."""
        return np.linalg.matrix_power(np.eye(len(change)) + change, int(span))

    @staticmethod
    def shortened(span: float) -> float:
        return span // 2


def by_stepping(
    stage_map: Callable[[Moments], Moments], moments: Moments, counts: Sequence[float], done: float = 0
) -> Progress:
    """The plain recursion: one stage after another."""
    for count in range(int(done) + 1, int(counts[-1]) + 1):
        moments = stage_map(moments)
        yield count, moments


def keeps_digits(strengths: Array, means: Sequence[Array], span: float, covariance: Array, accuracy: float) -> bool:
    """Whether carrying m mᵀ as a matrix over `span` left the covariance its relative `accuracy`.

    That form loses digits when the noise barely acts on a large mean, as transport does on 300 + cos(x)/100.
    """
    round_off = EPSILON * span * min(float(mean**2 @ strengths) for mean in means)
    return bool(round_off <= accuracy * abs(np.trace(covariance)))
