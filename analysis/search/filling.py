"""The whole front: a search by weighted sums, and then min-max wherever that left a gap.

Min-max with priorities 1/d and targets a finds the first attainable point on the ray from a in the
direction d (Pascoletti and Serafini's scalarization). So it reaches straight and concave parts, and
a ray that passes through a hole in the front comes back with a point on the hole's rim. `arcs.py`
aims the rays on a curve, and `patches.py` on a surface.

Unless the problem is proven convex, an answer may be only a local optimum. The first weighted sums
are then also run from random starts. Further sums and some of the first rays hop from the points
found, every other ray starts from the points beside it, and only undominated points count.
"""

from collections.abc import Generator, Iterator

import numpy as np
from msgspec.structs import replace

from paretomesh.analysis.search.arcs import Arcs
from paretomesh.analysis.search.corners import yielding_ladders
from paretomesh.analysis.search.patches import Patches
from paretomesh.analysis.search.pool import (
    FLAT_WARNING,
    OPEN_END_WARNING,
    SINGLE_POINT_WARNING,
    Pool,
    Search,
    unit_rows,
)
from paretomesh.analysis.search.rays import SAME, Rays, Sketch, distinct, nondominated
from paretomesh.analysis.space import Indices, coincide, extents, group_shares, normalized
from paretomesh.common.codec import Array
from paretomesh.orchestrator.state.progress import Settings
from paretomesh.orchestrator.state.record import PointRecord
from paretomesh.scenarios.team import FrontRequest

# These are heuristics, which trade the chance of missing a part against time.
_MAX_PASSES = 7
_STRATA = 8  # random starts come in Latin hypercubes of this many
_RANDOM_SUMS = 40
_RANDOM_RAYS = 24  # in each of the first passes
_HOPS = 64  # in a pass
_MAX_MISSES = 2  # passes of hops in a row that find nothing better
_NARROWING = 0.75  # a gap that a pass of weighted sums leaves this wide is beyond their reach
_END = 0.01  # points that come this near an objective's best, as a share of its range, reach it
_REACH = 2.0  # the least by which random starts go beyond the decisions found, given no bound


class FillingSearch:
    def __init__(self, request: FrontRequest, seed: int, sums: Search) -> None:
        size = len(request.base)
        self.pool, self._request, self._sums = Pool(size), request, sums
        self._random = np.random.default_rng(seed % 2**64)
        self._of_sums = np.empty(0, dtype=np.intp)  # where the points of `sums` are in the pool
        # The aimed rays, and their places in the pool. One from a random start proves nothing.
        self._rays, self._of_rays = Rays.none(size), np.empty(0, dtype=np.intp)
        self._known = self._of_rays
        self._is_filling = False
        # From the objectives to the axes, and to what dominance is judged by. For a slice, that is
        # each side with the fixed priorities, whose weighted sums are just the slice's settings.
        self._axes = np.eye(size) if not request.between else group_shares(request)
        traded = self._axes.any(axis=0)
        self._judged = self._axes * request.base[traded].sum() + request.base * ~traded
        self._cover = Arcs if len(self._axes) == 2 else Patches

    def batches(self) -> Iterator[Settings]:
        yield from self._weighted_sums()
        if not self._request.convex:
            yield from self._hops()
        self._is_filling = bool(self.pool.converged.any()) and self._is_incomplete()
        if self._is_filling and not (yield from self._more_sums()):
            yield from self._rays_at_gaps()
        self.pool.warnings = self._warnings()

    def _more_sums(self) -> Generator[Settings, None, bool]:
        """Returns whether they have made min-max needless, which takes several times as long."""
        count, sketch = self._request.points, self._sketch()
        if not sketch or self._cover is Arcs:
            return False
        if 2 * len(sketch.places) < count:
            yield yielding_ladders(len(self._axes))
            return False
        sums = self._sketch(self._by_sums())
        if not (self._request.convex and len(self._axes) > 3 and sums):
            return False
        if 2 * len(sums.places) <= count:
            return False
        # The front is curved, and a few settings merely share a corner of it.
        if (missing := count - len(sketch.places)) > 0:
            pairs = np.arange(2 * missing)[:, None] + np.array([0, len(sums.places) // 2])
            rows = self.pool.rows[sums.members.take(pairs, mode="wrap")]
            yield Settings(unit_rows(np.sqrt(rows.prod(axis=1))))
        return bool((sketch := self._sketch()) and len(sketch.places) >= count)

    def _rays_at_gaps(self) -> Iterator[Settings]:
        for attempt in range(_MAX_PASSES):
            if not (sketch := self._sketch()) or len(sketch.places) < 2:
                break
            cover = self._cover(sketch)
            rays = cover.aim(attempt)
            places = len(self.pool.points) + np.arange(len(rays.targets))
            self._rays, self._of_rays = self._rays.joined(rays), np.append(self._of_rays, places)
            self._known = np.append(self._known, np.full(len(places), len(self.pool.points)))
            if not self._request.convex and attempt < cover.random_passes and len(places):
                scattered = cover.scattered(_RANDOM_RAYS, attempt)
                assert scattered.starts is not None
                rays = rays.joined(scattered._replace(starts=self._hopped(scattered.starts)))
            if not len(rays.targets):
                break
            rows = unit_rows(1 / rays.directions)
            yield Settings(rows, rays.targets, None if self._request.convex else rays.starts)

    def _weighted_sums(self) -> Iterator[Settings]:
        """The batches of `sums`, until they jump across a gap, repeat or are dominated."""
        pool, sums, request, widest = self.pool, self._sums, self._request, np.inf
        for settings in sums.batches():
            rows, first = settings.priorities, len(pool.points)
            self._of_sums = np.append(self._of_sums, first + np.arange(len(rows)))
            if first or request.convex:
                yield settings
            else:
                yield from self._from_many_starts(rows)
            self._inform()
            sketch = None if request.convex else self._sketch()
            arcs = Arcs(sketch) if sketch and self._cover is Arcs else None
            before, widest = widest, arcs.widest if arcs else np.inf
            if not sums.pool.probes:
                pool.probes = len(pool.points)
            elif (arcs and arcs.has_gaps() and widest > _NARROWING * before) or (
                sketch and 2 * (sketch.members >= first).sum() < len(rows)
            ):
                return

    def _from_many_starts(self, rows: Array) -> Iterator[Settings]:
        """The agents' own starts, and random ones. Without bounds, those need a scale first."""
        again = rows[np.linspace(0, len(rows) - 1, _RANDOM_SUMS).round().astype(np.intp)]
        if np.isfinite(bounds := np.array([self._request.lower, self._request.upper])).all():
            own = np.full((len(rows), bounds.shape[1]), np.nan)
            starts = np.vstack([own, self._random_starts(_RANDOM_SUMS)])
            yield Settings(np.vstack([rows, again]), None, starts)
        else:
            yield Settings(rows)
            yield Settings(again, None, self._random_starts(_RANDOM_SUMS))

    def _hops(self) -> Iterator[Settings]:
        """Basin hopping, once some sum has ended at a local optimum, and for as long as it pays.

        Each setting hops from the best point for its priorities.
        """
        pool, shares = self.pool, np.random.default_rng(0)  # a replay has another seed
        misses = 0 if self._has_local_optima() else _MAX_MISSES
        for _ in range(_MAX_PASSES):
            if misses == _MAX_MISSES or not (sketch := self._sketch()):
                return
            rows = shares.dirichlet(np.full(len(self._axes), 0.7), _HOPS) + _END
            rows = unit_rows(rows / sketch.scales) @ self._judged
            sums, first = rows @ sketch.objectives.T, len(pool.points)
            yield Settings(rows, None, self._hopped(sketch.x[sums.argmin(axis=1)]))
            gains = sums.min(axis=1) - (rows * pool.objectives[first:]).sum(axis=1)
            is_better = pool.converged[first:] & (gains > _END * rows @ extents(sketch.objectives))
            misses = 0 if is_better.any() else misses + 1

    def _hopped(self, x: Array) -> Array:
        """With a few variables drawn anew. Unlike a random start, it keeps what is right."""
        count, size = x.shape
        is_drawn = self._random.random(x.shape) < 0.5 / size
        is_drawn[np.arange(count), (np.arange(count) + self._random.integers(size)) % size] = True
        return np.where(is_drawn, self._random_starts(count), x)

    def _has_local_optima(self) -> bool:
        """Whether some point is dominated, and not only by a solver's error."""
        values = self.pool.objectives[self.pool.converged] @ self._judged.T
        if not len(values):
            return False
        best = values[nondominated(values)]
        return any((each + _END * extents(best) < values).all(axis=1).any() for each in best)

    def _inform(self) -> None:
        """Gives `sums` those of its points that it lacks."""
        new = self._of_sums[len(self._sums.pool.points) :]
        new = new[new < len(self.pool.points)]
        self._sums.pool.add(self.pool.rows[new], [self.pool.points[index] for index in new])

    def _by_sums(self) -> Indices:
        self._inform()
        return self._of_sums[self._sums.choose()]

    def _is_incomplete(self) -> bool:
        """Whether the choice of `sums` has gaps, or other starts did better."""
        chosen = self._by_sums()
        if self._request.convex:
            if not self.pool.converged[chosen].all():  # min-max would fare no better
                return False
        elif known := self._sketch():
            shortfall = known.placed(self.pool.objectives[chosen]).min(axis=0).max()
            is_cut_short = shortfall > _END and len(self._axes) <= 3
            if is_cut_short or not np.isin(chosen, self._eligible()).all():
                return True
        sketch = self._sketch(chosen)
        if sketch is None or len(sketch.places) < 2:
            return False
        return len(sketch.places) < len(chosen) or self._cover(sketch).has_gaps()

    def _is_open(self) -> bool:
        """A ladder from one start may jump to its end late, and only seem to run on."""
        pool = self.pool
        rungs = np.flatnonzero(pool.converged[: pool.probes])
        if OPEN_END_WARNING not in self._sums.pool.warnings or not len(rungs):
            return False
        at_ends = normalized(pool.objectives[rungs] @ self._axes.T) <= SAME
        settled = (len(np.unique(pool.rows[rungs[end]], axis=0)) > 1 for end in at_ends.T)
        return self._request.convex or not all(settled)

    def _eligible(self) -> Indices:
        """The converged points that nothing dominates, the simplest recipes first."""
        pool = self.pool
        found = np.flatnonzero(pool.converged)
        if self._is_open():  # keep to where `sums` cut the front
            least = (pool.objectives[self._by_sums()] @ self._axes.T).min(axis=0)
            found = found[(pool.objectives[found] @ self._axes.T >= least).all(axis=1)]
        values = pool.objectives @ self._judged.T
        found = found[nondominated(values[found])]
        # A feasible point that is clearly better refutes a local optimum, converged or not.
        is_feasible = np.array([point.violation == 0 for point in pool.points], dtype=bool)
        for rival in values[pool.placed & ~pool.converged & is_feasible]:
            if len(found):
                margin = _END * extents(values[found])
                found = found[~(rival + margin < values[found]).all(axis=1)]
        points = [pool.points[index] for index in found]
        extras = [(p.targets is not None) + (p.start is not None) for p in points]
        return found[np.lexsort((-pool.rows[found].min(axis=1), extras))]

    def _sketch(self, among: Indices | None = None) -> Sketch | None:
        pool, members = self.pool, self._eligible() if among is None else among
        if not len(members):
            return None
        if coincide([pool.points[index] for index in members]):
            members = members[:1]
        members = members[distinct(pool.objectives[members] @ self._axes.T)]
        tried = self._of_rays[self._of_rays < len(pool.points)]
        return Sketch(
            members,
            pool.objectives[members],
            np.nan_to_num([pool.points[index].x for index in members]),
            self._axes,
            self._request.points,
            self._request.convex,
            self._rays.first(len(tried)),
            pool.converged[tried],
            self._known[: len(tried)],
        )

    def _random_starts(self, count: int) -> Array:
        """Within the bounds. Where there is none, around the decisions found so far."""
        lower, upper = self._request.lower, self._request.upper
        assert lower is not None and upper is not None
        sketch = self._sketch()
        found = np.clip(sketch.x if sketch else np.zeros((1, len(lower))), lower, upper)
        # Half its size keeps a large variable's sign, on which the user's code may rely.
        reach = np.maximum(np.maximum(np.ptp(found, axis=0), np.abs(found).max(axis=0) / 2), _REACH)
        low = np.where(np.isfinite(lower), lower, found.min(axis=0) - reach)
        high = np.where(np.isfinite(upper), upper, found.max(axis=0) + reach)
        shape = -(-count // _STRATA), _STRATA, len(lower)
        strata = self._random.random(shape).argsort(axis=1) + self._random.random(shape)
        return np.asarray(low + (high - low) * strata.reshape(-1, len(lower))[:count] / _STRATA)

    def choose(self) -> list[int]:
        sketch = self._sketch() if self._is_filling else None
        if sketch is None:
            return list(self._by_sums().tolist())
        cover, count = self._cover(sketch), self._request.points
        chosen = sketch.members[cover.choose()]
        if len(chosen) < count:
            chosen = np.append(chosen, self._spares(chosen))[:count]
        places = self.pool.objectives[chosen] @ self._axes.T / sketch.scales
        order = places[:, 0] - places[:, 1] if len(self._axes) == 2 else places[:, 0]
        return list(chosen[np.argsort(order, kind="stable")].tolist())

    def _spares(self, chosen: Indices) -> Indices:
        """What makes up the number: repeats, or with far too few points, unfinished settings."""
        pool, by_sums = self.pool, self._by_sums()
        spares = [by_sums[np.isin(by_sums, eligible := self._eligible())], eligible]
        if 2 * len(chosen) < self._request.points:
            both = np.append(chosen, by_sums[pool.placed[by_sums] & ~pool.converged[by_sums]])
            spares.insert(0, both[nondominated(pool.objectives[both] @ self._judged.T)])
        rest = list(dict.fromkeys(np.concatenate(spares).tolist()))
        return np.setdiff1d(np.array(rest, dtype=np.intp), chosen, assume_unique=True)

    def with_pieces(self, points: list[PointRecord]) -> list[PointRecord]:
        """The chosen points, each with the number of its piece if the front is a curve."""
        sketch = None if self._request.convex or self._cover is Patches else self._sketch()
        if sketch is None:
            return points
        arcs = Arcs(sketch)
        return [replace(point, piece=arcs.piece_at(point.objectives)) for point in points]

    def _warnings(self) -> list[str]:
        warnings = self._sums.pool.warnings
        if not self._is_filling or not (sketch := self._sketch()):
            return warnings
        untrue = [FLAT_WARNING] + [SINGLE_POINT_WARNING] * (len(sketch.places) > 1)
        untrue += [OPEN_END_WARNING] * (not self._is_open())
        return [warning for warning in warnings if warning not in untrue]

    def missed(self) -> int:
        """How many settings reached no answer where the front may still lack points."""
        sketch = self._sketch() if self._is_filling else None
        if sketch is None or len(sketch.places) < 2:
            return self._sums.pool.missed()
        return self._cover(sketch).unanswered()
