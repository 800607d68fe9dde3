"""The least and greatest values of a function over a ball, which stands for the Wald ellipsoid."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dualglm.arrays import Floats

_Function = Callable[[Floats], Floats]
"""From coordinates × points to a value for each point."""

_LENGTHS = 4.0 ** -np.arange(-12, 22, dtype=float)
_NUDGE = 1e-6


def function_range(function: _Function, size: int, radius: float) -> tuple[float, float, bool]:
    """The two ends, and whether the function is undefined in part of the ball."""
    random = np.random.default_rng(0).normal(size=(size, 16 * min(size, 4)))
    directions = np.column_stack([np.eye(size), random / np.linalg.norm(random, axis=0)])
    probes = np.column_stack([np.zeros(size), radius * directions, -radius * directions])
    seen = function(probes)
    ends: dict[float, float] = {}
    starts = probes
    # Beside a pole that one end has found lies the other's, so each is sought a second time.
    for sign in (1.0, -1.0, 1.0):
        signed = _Signed(function, sign, radius)
        heights = signed(starts) if ends else np.nan_to_num(sign * seen, nan=-np.inf)
        if sign in ends and heights.max() <= ends[sign]:
            break
        climbs = [signed.climb(starts[:, index]) for index in {0, int(np.argmax(heights))}]
        top, height = max(climbs, key=lambda found: found[1])
        around = signed.inside(top[:, None] + _NUDGE * np.column_stack([directions, -directions]))
        drop = height - np.min(near := signed(around), where=near > -np.inf, initial=height)
        is_pole = drop > 0.02 * abs(height - sign * seen[0]) and abs(height) > 3 * abs(seen[0])
        ends[sign] = np.inf if is_pole else height
        starts = np.column_stack([probes, around])
    return -ends[-1.0], ends[1.0], bool(np.isnan(seen).any())


@dataclass(frozen=True)
class _Signed:
    """The function or its negative, to be maximised."""

    function: _Function
    sign: float
    radius: float

    def __call__(self, points: Floats) -> Floats:
        values = self.sign * self.function(points)
        return np.where(np.isnan(values), -np.inf, values)

    def inside(self, points: Floats) -> Floats:
        return points / np.maximum(np.linalg.norm(points, axis=0) / self.radius, 1.0)

    def climb(self, point: Floats) -> tuple[Floats, float]:
        """Projected gradient ascent, which tries steps of every length at once."""
        height, axes, width = self(point[:, None])[0], np.eye(len(point)), _NUDGE
        for _ in range(200):
            ahead, behind = np.split(self(point[:, None] + width * np.hstack([axes, -axes])), 2)
            slope = np.nan_to_num(ahead - behind, posinf=1e150, neginf=-1e150).clip(-1e150, 1e150)
            if not np.isfinite(height) or not slope.any():
                break
            trials = self.inside(point[:, None] + np.outer(slope / np.linalg.norm(slope), _LENGTHS))
            best = int(np.argmax(heights := self(trials)))
            if not heights[best] > height + 1e-13 * abs(height):
                break
            width = float(np.clip(np.linalg.norm(trials[:, best] - point) / 100, 1e-13, _NUDGE))
            point, height = trials[:, best], heights[best]
        return point, float(height)
