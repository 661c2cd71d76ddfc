"""A front between two axes, as pieces of curve: where it breaks, and where it lacks points.

The chord between two neighbouring points is a break if two rays went through it and found nothing
there. Points are spread at equal steps along the pieces, each with both its ends. Further rays
narrow each break, and look for small pieces within it.
"""

import heapq

import numpy as np

from paretomesh.analysis.search.pool import farthest_first, thinned
from paretomesh.analysis.search.rays import Rays, Sketch
from paretomesh.analysis.space import Indices, Mask
from paretomesh.common.codec import Array

# These are heuristics, in units of the spacing of the points.
_AIM_TOLERANCE = 0.25  # a place is taken by a point this near
_HIT = 0.1  # a ray that passes this near a point has found it
_MIN_BREAK = 1.0  # a shorter one is more likely a ray that ended at a local optimum
_MIN_BREAK_UNANSWERED = 2.5  # the same if the ray did not converge, which says less
_WIDE = 2.0  # the ends of a longer chord may lie in different basins
_FROM_ENDS = 16  # the most rays that also start there; what they find opens gaps for later passes
_ONWARDS = np.array([0.5, 1.25, 2.0, 3.0, 4.0])  # from the end of a piece, into the break
_OVERHANG = 0.25  # of the chord between the ends: how far beyond them scattered rays go


class Arcs:
    random_passes = 2  # that also have scattered rays from random starts

    def __init__(self, sketch: Sketch) -> None:
        self._sketch = sketch
        self._order = np.argsort(sketch.places[:, 0] - sketch.places[:, 1], kind="stable")
        self._places = sketch.places[self._order]
        # In the 1-norm, a level or upright stretch gets fewer points than a diagonal one, where
        # they add more hypervolume. And a diagonal ray lands exactly where it was aimed.
        self._lengths = np.abs(np.diff(self._places, axis=0)).sum(axis=1)
        self._arc = np.append(0.0, self._lengths.cumsum())
        self.widest = float(self._lengths.max(initial=0.0))
        self._crossings = self._crossed()
        # Each break that is taken out shortens the spacing, which may show up further breaks.
        self._breaks = np.zeros(len(self._lengths), dtype=bool)
        for _ in range(2):
            self._spacing = self._arc[-1] / max(sketch.count - 1, 1)
            if (length := self._lengths[~self._breaks].sum()) > self._arc[-1] / 4:
                self._spacing = length / max(sketch.count - 1 - self._breaks.sum(), 1)
            misses = self._misses()
            chords = self._chords(self._crossings[misses])
            least = np.where(sketch.answered[misses], _MIN_BREAK, _MIN_BREAK_UNANSWERED)
            across = chords[self._lengths[chords] > least * self._spacing]
            counts = np.bincount(across, minlength=len(self._lengths))
            self._breaks |= (counts > 1) & (not sketch.convex)
        self._pieces = np.split(np.arange(len(self._arc)), np.flatnonzero(self._breaks) + 1)

    def _crossed(self) -> Array:
        """The arc length at which each tried ray crosses the line through the points."""
        sketch = self._sketch
        directions = sketch.tried.directions @ sketch.axes.T / sketch.scales
        normals, kinds = np.unique(directions[:, ::-1] * [1, -1], axis=0, return_inverse=True)
        anchors, crossings = sketch.placed(sketch.tried.targets), np.empty(len(directions))
        for kind, normal in enumerate(normals):
            rays = kinds.ravel() == kind
            crossings[rays] = np.interp(anchors[rays] @ normal, self._places @ normal, self._arc)
        return crossings

    def _chords(self, positions: Array) -> Indices:
        return np.clip(np.searchsorted(self._arc, positions) - 1, 0, len(self._lengths) - 1)

    def _clearances(self, positions: Array) -> Array:
        """The distance along the line to the nearest point."""
        chords = self._chords(positions)
        before, after = self._arc[chords], self._arc[chords + 1]
        return np.asarray(np.minimum(positions - before, after - positions))

    def _misses(self) -> Indices:
        if not len(self._lengths):
            return np.empty(0, dtype=np.intp)
        return np.flatnonzero(self._clearances(self._crossings) > _HIT * self._spacing)

    def _shares(self) -> list[int]:
        """How many points each piece gets: one, and then more where the steps are longest."""
        lengths = [self._arc[piece[-1]] - self._arc[piece[0]] for piece in self._pieces]
        shares = [0] * len(lengths)
        queue = [(-np.inf, -length, number) for number, length in enumerate(lengths)]
        heapq.heapify(queue)
        for _ in range(self._sketch.count):
            _, tie, number = heapq.heappop(queue)
            shares[number] += 1
            heapq.heappush(queue, (-lengths[number] / (shares[number] - 0.5), tie, number))
        return shares

    def has_gaps(self) -> bool:
        return bool(self.widest > _WIDE * self._spacing)

    def aim(self, attempt: int) -> Rays:
        even = [
            np.linspace(self._arc[piece[0]], self._arc[piece[-1]], share)
            for piece, share in zip(self._pieces, self._shares(), strict=True)
        ]
        wanted = np.concatenate(even)
        wanted = wanted[self._clearances(wanted) > _AIM_TOLERANCE * self._spacing]
        misses, near = self._crossings[self._misses()], _HIT * self._spacing

        def has_missed(positions: Array) -> Mask:
            return np.asarray((np.abs(positions[:, None] - misses) <= near).any(axis=1))

        wanted += 2 * near * has_missed(wanted)  # the same ray would miss again
        wanted = wanted[~has_missed(wanted)]
        probes = [self._within(chord) for chord in np.flatnonzero(self._breaks).tolist()]
        positions = np.concatenate([wanted, *probes])
        chords = self._chords(positions)
        along = (positions - self._arc[chords]) / self._lengths[chords]
        rays = np.column_stack([chords, along, along])  # the last is the start's place on the chord
        if not self._sketch.convex:  # across a wide chord, a blend may be no better than an end
            wide = rays[self._lengths[chords] > _WIDE * self._spacing, :2]
            wide = wide[:: 1 + len(wide) // _FROM_ENDS]
            from_ends = (np.column_stack([wide, np.full(len(wide), end)]) for end in (0, 1))
            rays = np.vstack([rays, *from_ends, self._onwards()])
        chords = rays[:, 0].astype(np.intp)
        return self._sketch.between(self._order[chords], self._order[chords + 1], *rays.T[1:])

    def _inside(self, chord: int) -> Mask:
        """Of the tried rays."""
        low, high = self._arc[chord : chord + 2]
        return np.asarray((self._crossings > low) & (self._crossings < high))

    def _within(self, chord: int) -> Array:
        """Positions that leave no long stretch of a break untried."""
        marks = np.unique([*self._arc[chord : chord + 2], *self._crossings[self._inside(chord)]])
        parts = np.ceil(np.diff(marks) / (_WIDE * self._spacing)).astype(np.intp)
        spans = zip(marks[:-1], marks[1:], parts, strict=True)
        return np.concatenate([np.linspace(a, b, count + 1)[1:-1] for a, b, count in spans])

    def _onwards(self) -> Array:
        """Chords, places along them and starts, for rays that go on from each new end of a piece.

        A ray from a distant start may have missed what one from so near will find.
        """
        rays = []
        for chord in np.flatnonzero(self._breaks).tolist():
            known = self._sketch.known[self._inside(chord)].max(initial=0)
            steps = _ONWARDS * self._spacing / self._lengths[chord]
            for end in (0, 1):
                if self._sketch.members[self._order[chord + end]] >= known:
                    rays += [(chord, abs(end - step), end) for step in steps[steps < 1]]
        return np.reshape(rays, (-1, 3))

    def scattered(self, count: int, attempt: int) -> Rays:
        """Rays over the whole front and beyond its ends, others at each attempt."""
        along = (np.arange(count) + (attempt + 0.5) / 2 % 1) / count
        along = (1 + 2 * _OVERHANG) * along - _OVERHANG
        first, last = (np.full(count, end) for end in self._order[[0, -1]])
        return self._sketch.between(first, last, along, along)

    def choose(self) -> Indices:
        chosen: list[int] = []
        for piece, share in zip(self._pieces, self._shares(), strict=True):
            positions = self._arc[piece] - self._arc[piece[0]]
            chosen += (piece[thinned(positions, share)] if len(piece) > share else piece).tolist()
        # A piece with too few points leaves its share to the largest steps elsewhere.
        if len(chosen) < self._sketch.count:
            return self._order[farthest_first(self._arc[:, None], chosen, self._sketch.count)]
        return self._order[chosen]

    def piece_at(self, objectives: Array) -> int:
        nearest = np.abs(self._places - self._sketch.placed(objectives)).sum(axis=1).argmin()
        return int(self._breaks[:nearest].sum())

    def unanswered(self) -> int:
        """The rays that did not converge, in wide chords where most did not."""
        misses = self._misses()
        chords, failed = self._chords(self._crossings[misses]), ~self._sketch.answered[misses]
        size = len(self._lengths)
        failures, tries = np.bincount(chords, failed, size), np.bincount(chords, None, size)
        is_wide = self._lengths > _MIN_BREAK_UNANSWERED * self._spacing
        return int(failures[(2 * failures > tries) & is_wide].sum())
