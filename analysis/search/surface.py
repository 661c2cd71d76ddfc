"""The front of three agents: a curved triangle, covered out to its edges and corners.

Priorities are divided by the objectives' ranges, which makes the scales alike. A mesh over those
balanced priorities is refined where it is coarse in normalized objective space, and the most
evenly spread of its points are kept.
"""

import math
from collections.abc import Iterator

import numpy as np

from paretomesh.analysis.search.corners import find_ranges
from paretomesh.analysis.search.pool import OPEN_END_ODDS, Pool, farthest_first, unit_rows
from paretomesh.analysis.space import Indices, extents, normalized
from paretomesh.scenarios.team import FrontRequest
from paretomesh.transport.codec import Array

_EDGE_PRIORITY = 1e-4  # balanced; priorities must be positive, so the edges are this far in
_MESH_FACTOR = 1.5  # the first mesh has this many times the points wanted
_EXACT_PASSES = 4
_INEXACT_PASSES = 1
_COARSE = 1.2  # a mesh edge is split if it is this many times the spacing of the points kept


class SurfaceSearch:
    def __init__(self, request: FrontRequest) -> None:
        self.pool = Pool(3)
        self._count = request.points
        self._ranges = np.ones(3)
        self._floor = 1 / OPEN_END_ODDS
        self._mesh = np.empty((0, 3))  # barycentric, one row for each point after the scouts
        self._has_corners = False

    def batches(self) -> Iterator[Array]:
        ranges = yield from find_ranges(self.pool)
        if ranges is not None:
            self._ranges, self._floor, self._has_corners = ranges, _EDGE_PRIORITY, True
        yield self._ask(_lattice(math.ceil(_MESH_FACTOR * self._count)))
        for _ in range(_EXACT_PASSES if self.pool.exact.any() else _INEXACT_PASSES):
            splits = self._splits()
            if not len(splits):
                break
            yield self._ask(splits)

    def choose(self) -> list[int]:
        members = self._members()
        if len(members):
            members = members[self._spread(members)]
        chosen = self.pool.filled(members, self._count)
        balanced = unit_rows(self.pool.rows[chosen] * self._ranges)
        return list(chosen[np.lexsort((-balanced[:, 1], -balanced[:, 0].round(9)))].tolist())

    def _ask(self, mesh: Array) -> Array:
        self._mesh = np.vstack([self._mesh, mesh])
        return unit_rows(np.maximum(mesh, self._floor) / self._ranges)

    def _members(self) -> Indices:
        members = self.pool.usable(np.arange(self.pool.scouts, len(self.pool.points)))
        if not (self._has_corners and len(members)):
            return members
        # A flat-bottomed objective's optimum lies beyond the mesh, where only a scout has been.
        scouts = np.flatnonzero(self.pool.exact[: self.pool.scouts])
        lead = self.pool.rows[scouts] / self.pool.rows[scouts].min(axis=1, keepdims=True)
        tips = scouts[lead.argmax(axis=0)] if len(scouts) else scouts
        values = self.pool.objectives[members]
        away = np.abs(self.pool.objectives[tips][:, None] - values) / extents(values)
        return np.union1d(members, tips[away.max(axis=2).min(axis=1) > 0.005])

    def _spread(self, members: Indices) -> Indices:
        balanced = unit_rows(self.pool.rows[members] * self._ranges)
        corners = list(dict.fromkeys(balanced.argmax(axis=0).tolist()))
        # Among points that coincide, the priorities decide.
        places = np.hstack([normalized(self.pool.objectives[members]), 1e-6 * balanced])
        return farthest_first(places, corners, self._count)

    def _splits(self) -> Array:
        """New mesh points on the edges that are too long, the longest first."""
        from scipy.spatial import Delaunay, KDTree

        members = self._members()
        members = members[members >= self.pool.scouts]
        if len(members) < self._count or self._count <= 3 or not self._has_corners:
            return np.empty((0, 3))
        places = np.zeros((len(self._mesh), 3))
        places[members - self.pool.scouts] = normalized(self.pool.objectives[members])
        kept = places[members[self._spread(members)] - self.pool.scouts]
        spacing = np.mean(KDTree(kept).query(kept, k=[2])[0])
        triangles = Delaunay(self._mesh @ [[0, 0], [1, 0], [0.5, 0.75**0.5]]).simplices
        edges = np.unique(np.sort(triangles[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)), axis=0)
        edges = edges[np.isin(edges + self.pool.scouts, members).all(axis=1)]
        lengths = np.linalg.norm(places[edges[:, 0]] - places[edges[:, 1]], axis=1)
        longest = np.argsort(-lengths, kind="stable")[: self._count]
        ends = self._mesh[edges[longest[lengths[longest] > _COARSE * spacing]]]
        # The front moves fastest where a priority is small, so the split leans that way.
        return unit_rows(np.sqrt(ends).mean(axis=1) ** 2)


def _lattice(least: int) -> Array:
    """The smallest triangular lattice with at least `least` points, corners included."""
    side = max(3, math.ceil((math.sqrt(8 * least + 1) - 3) / 2))
    steps = [(a, b, side - a - b) for a in range(side + 1) for b in range(side + 1 - a)]
    return np.array(steps, dtype=np.float64) / side
