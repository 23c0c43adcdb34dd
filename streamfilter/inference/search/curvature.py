"""The inverse of minus the Hessian, from differences of a gradient along a surface's probes.

Where each parameter has a probe of its own, that is the whole Hessian. With many series it is a block for each series,
and a block BFGS update that makes it right along every direction tried. Time and memory stay linear in the series.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from streamfilter.inference.search.surface import Surface

_LEAST = 0.1  # curvature on the free scale; less leaves a parameter to wander over its whole range
# The scale is a guess. A step that proves to span much of a standard error is shortened and tried again.
_COSTLIEST, _ATTEMPTS = 5.0, 3


def _positive_inverse(square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse with each eigenvalue made safely positive, and each axis' share in those that were not."""
    sizes, directions = np.linalg.eigh((square + square.T) / 2)
    return directions / np.maximum(np.abs(sizes), _LEAST) @ directions.T, np.square(directions) @ (sizes < _LEAST)


class Covariance:
    """blocks + basis @ core @ basis′. A parameter that is not `movable` has no variance."""

    def __init__(
        self,
        surface: Surface,
        gradient_at: Callable[[np.ndarray], np.ndarray],
        free: np.ndarray,
        movable: np.ndarray,
        reach: float = 0.02,
    ) -> None:
        """`reach` is that of a probe, in the surface's scale."""
        self.centre, self.movable = free, movable
        probes = surface.probes(free, reach * surface.scale) * movable
        whole = len(probes) == len(free)
        joint = [each * movable for each in ([] if whole else surface.together(free)) if (each * movable).any()]
        tried = np.array([*probes, *(reach * each / np.abs(each / surface.scale).max() for each in joint)]).T
        here, falls = gradient_at(free), np.zeros(tried.shape)
        for step, fall in zip(tried.T, falls.T, strict=True):
            for attempt in range(_ATTEMPTS if step.any() else 0):
                fall[:] = (here - gradient_at(free + step)) * movable
                if (cost := np.abs(step * fall)).max() < _COSTLIEST * reach or attempt == _ATTEMPTS - 1:
                    break
                step *= np.sqrt(0.1 * _COSTLIEST * reach / np.maximum(cost, 0.1 * _COSTLIEST * reach))

        blocks, self.flat = sparse.lil_array((len(free), len(free))), np.zeros(len(free), bool)
        for series in [None] if whole else np.unique(surface.series):
            own = np.flatnonzero(movable & (whole | (surface.series == series)))
            square = falls[np.ix_(own, surface.probe[own])] / tried[own, surface.probe[own]]
            if _positive_inverse(square)[1].any():  # a maximum on a boundary need not curve down across it
                inside = ~(surface.closed & (free < 0.25 * surface.scale))[own]
                square *= np.outer(inside, inside) | np.eye(len(own), dtype=bool)
            blocks[np.ix_(own, own)], shares = _positive_inverse(square)
            self.flat[own] = shares > 0.2
        self._blocks, self._basis, self._core = blocks.tocsr(), np.empty((len(free), 0)), np.empty((0, 0))
        if not whole:
            left, sizes, right = np.linalg.svd(tried, full_matrices=False)
            kept = sizes > 1e-6 * sizes[0]
            tried, falls = left[:, kept], falls @ right[kept].T / sizes[kept]
            inverse, answers = _positive_inverse(tried.T @ falls)[0], self._blocks @ falls
            self._basis = np.hstack((tried, answers))
            corner = inverse + inverse @ falls.T @ answers @ inverse
            self._core = np.block([[corner, -inverse], [-inverse, np.zeros_like(inverse)]])

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        return self._blocks @ columns + self._basis @ (self._core @ (self._basis.T @ columns))

    def sds(self, jacobian: Any = None) -> np.ndarray:
        """Of the free values, or of functions of them."""
        jacobian = sparse.eye_array(len(self.centre)) if jacobian is None else sparse.csr_array(jacobian)
        projected = jacobian @ self._basis
        variances = (jacobian @ self._blocks * jacobian).sum(axis=1) + (projected @ self._core * projected).sum(axis=1)
        return np.sqrt(np.maximum(variances, 0.0))


def bound_covariance(surface: Surface, free: np.ndarray, movable: np.ndarray) -> Covariance:
    likelihood = surface.likelihood
    surface.bound(free, surface.tolerance)
    centre = likelihood.settled

    def gradient_at(point: np.ndarray) -> np.ndarray:
        likelihood.settled = centre
        return surface.bound(point, surface.tolerance, nearby=True)[1]

    return Covariance(surface, gradient_at, free, movable)
