"""A front between two sides: two agents, or two groups while the other priorities stay fixed.

A setting is given by its log10 odds: the second side's priority over the first's. A ladder of odds
finds the ends, whatever the scales. Then points are aimed at equal steps of normalized arc length.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from paretomesh.analysis.search.pool import (
    FLAT_WARNING,
    OPEN_END_ODDS,
    OPEN_END_WARNING,
    SINGLE_POINT_WARNING,
    Pool,
    has_reached_end,
    is_unbounded,
    thinned,
)
from paretomesh.analysis.space import Indices, Mask, coincide, group_shares, normalized
from paretomesh.common.codec import Array
from paretomesh.orchestrator.state.progress import Settings
from paretomesh.scenarios.team import FrontRequest

# The reach of each of the ladder's batches, in log10 odds. The last limits how far the two scales
# may differ. A large problem gets there in short steps, since a rung far beyond an end is slow to
# solve. Like the numbers below they are heuristics, which trade coverage against time.
_REACHES, _REACHES_IF_LARGE = (10, 24), (7, 9, 11, 24)
_END_TOLERANCE = 1e-3  # a point this near an end, in normalized objective space, is the end
_AIM_TOLERANCE = 0.15  # a target is met by a point within this share of the spacing
_MAX_PASSES = 5  # of refinement
_MAX_INEXACT_PASSES = 3  # if no point converged, since each pass then runs to the round limit
_STATIONS = np.linspace(0, 1, 17)  # at which a segment's length is measured
_STRAIGHT = 1e-6  # a regret below this share of its terms is 0, within a converged point's error


class CurveSearch:
    def __init__(self, request: FrontRequest) -> None:
        self.pool = Pool(len(request.base))
        self._count = request.points
        self._reaches = _REACHES_IF_LARGE if request.is_large else _REACHES
        self._shares = group_shares(request)
        traded = self._shares.any(axis=0)
        self._fixed = np.where(traded, 0.0, request.base)
        self._traded_total = float(request.base[traded].sum())
        self._window = (-np.inf, np.inf)
        self._has_extent = True
        self._asked = np.empty(0)

    def batches(self) -> Iterator[Settings]:
        yield self._ask(np.arange(-self._reaches[0], self._reaches[0] + 1.0))
        for reached, reach in pairwise(self._reaches):
            if signs := [sign for sign in (-1, 1) if self._needs_extension(sign, reached)]:
                yield self._ask(np.outer(signs, np.arange(reached, reach) + 1.0).ravel())
        self.pool.probes = len(self._asked)
        self._set_window()
        if not self._has_extent:
            share = (np.arange(self._count) + 0.5) / self._count
            yield self._ask(np.log10(share / (1 - share)))
            return
        for attempt in range(_MAX_PASSES if self.pool.converged.any() else _MAX_INEXACT_PASSES):
            odds = self._aim(try_chords=attempt > 0)
            if not len(odds):
                break
            yield self._ask(odds)
        missing = self._count - len(self._members())
        if missing > 0:
            yield self._ask(np.linspace(*self._window, missing + 2)[1:-1])

    def choose(self) -> list[int]:
        members = self._members() if self._has_extent else np.empty(0, dtype=np.intp)
        if len(members) > self._count:
            # Among points that coincide, the odds decide. Any tiny factor would do.
            steps = self._lengths(members) + 1e-9 * np.diff(self._asked[members])
            members = members[thinned(np.append(0.0, steps.cumsum()), self._count)]
        return sorted(self.pool.filled(members, self._count).tolist(), key=self._asked.__getitem__)

    def _ask(self, odds: Array) -> Settings:
        self._asked = np.append(self._asked, odds)
        sides = 1 / (1 + 10.0 ** np.column_stack([odds, -odds]))
        return Settings(self._fixed + self._traded_total * sides @ self._shares)

    def _in_order(self) -> Indices:
        return np.argsort(self._asked[: len(self.pool.points)], kind="stable")

    def _places(self, indices: Indices) -> Array:
        return normalized(self.pool.objectives[indices] @ self._shares.T)

    def _lengths(self, indices: Indices) -> Array:
        return np.asarray(np.linalg.norm(np.diff(self._places(indices), axis=0), axis=1))

    def _ladder(self) -> Indices:
        ladder = self.pool.usable(self._in_order(), doubtful_share=0.5)
        odds = self._asked[ladder]
        down, up = (
            self.pool.reliable_prefix(ladder[odds <= 0][::-1]),
            self.pool.reliable_prefix(ladder[odds >= 0]),
        )
        return ladder[np.isin(ladder, np.append(down, up))]

    def _is_one_point(self, ladder: Indices) -> bool:
        return coincide([self.pool.points[index] for index in ladder])

    def _needs_extension(self, sign: int, last_rung: float) -> bool:
        outwards = self._ladder()[::sign]
        if len(outwards) < 2 or sign * self._asked[outwards[-1]] < last_rung:
            return False
        return self._is_one_point(outwards) or not has_reached_end(self._places(outwards))

    def _set_window(self) -> None:
        ladder = self._ladder()
        if len(ladder) < 2 or self._is_one_point(ladder):
            self._has_extent = False
            if len(ladder) > 2 * self._reaches[0] and self.pool.trusted[ladder].all():
                self.pool.warnings.append(SINGLE_POINT_WARNING)
            return
        for sign in [sign for sign in (-1, 1) if is_unbounded(self._places(ladder[::sign]))]:
            self.pool.warnings.append(OPEN_END_WARNING)
            inside = ladder[sign * self._asked[ladder] <= np.log10(OPEN_END_ODDS)]
            ladder = inside if len(inside) > 1 else ladder
        # Of the rungs that have reached an end, take the least extreme: it is the easiest to solve.
        places = self._places(ladder)
        first = int(np.argmin(np.linalg.norm(places - places[0], axis=1) <= _END_TOLERANCE)) - 1
        beyond = int(np.argmin(np.linalg.norm(places - places[-1], axis=1)[::-1] <= _END_TOLERANCE))
        self._has_extent = first >= 0 and beyond > 0
        if self._has_extent:
            self._window = (self._asked[ladder[first]], self._asked[ladder[-beyond]])

    def _members(self) -> Indices:
        order = self._in_order()
        odds = self._asked[order]
        return self.pool.usable(order[(odds >= self._window[0]) & (odds <= self._window[1])])

    def _aim(self, try_chords: bool) -> Array:
        """Odds for the evenly spaced places that have no point near them yet."""
        members = self._members()
        if len(members) < 2:
            return np.empty(0)
        regrets, straight = self._regrets(members)
        arcs = self._arcs(members, np.isfinite(regrets.sum(axis=1)))
        lengths = arcs[:, -1].copy()
        jumps = straight & (lengths > 2 * lengths.sum() / (self._count - 1))
        if jumps.any():
            self.pool.warnings.append(FLAT_WARNING)
        lengths[jumps] = 0.0
        if lengths.sum() < _END_TOLERANCE:
            return np.empty(0)
        arc = np.append(0.0, lengths.cumsum())
        targets, spacing = np.linspace(0, arc[-1], self._count - jumps.sum(), retstep=True)
        targets = targets[1:-1]
        segment = np.searchsorted(arc, targets) - 1
        along = (targets - arc[segment]) / lengths[segment]
        unmet = np.minimum(along, 1 - along) * lengths[segment] > _AIM_TOLERANCE * spacing
        segment, along = segment[unmet], along[unmet]
        ways = zip(along * lengths[segment], arcs[segment], strict=True)
        along = np.array([np.interp(way, arc, _STATIONS) for way, arc in ways])
        # Halfway along, the priorities are normal to the chord, which exposes a straight part.
        if try_chords:
            wide = np.flatnonzero(lengths > 2 * spacing)
            segment, along = np.append(segment, wide), np.append(along, np.full(len(wide), 0.5))
        ends = self._asked[members]
        odds = _between(ends[segment], ends[segment + 1], regrets[segment], along)
        return np.setdiff1d(odds.round(12), self._asked)  # rounded, so near-repeats merge

    def _arcs(self, members: Indices, is_curved: Mask) -> Array:
        """The length of each segment's parabola (see `_between`) up to each of the `_STATIONS`."""
        values, odds = self.pool.objectives[members] @ self._shares.T, self._asked[members]
        slopes = 10.0**odds  # how fast the first side rises as the second falls
        rise, fall = (np.diff(values, axis=0) * [1, -1]).T
        # Where the ends' tangents meet, as shares of the chord's rise and fall.
        with np.errstate(all="ignore"):  # repeats have no chord
            first = (slopes[1:] * fall - rise) / np.diff(slopes)
            corner = np.column_stack([slopes[:-1] * first / rise, first / fall])
        is_curved = is_curved & ((corner >= 0) & (corner <= 1)).all(axis=1)
        corner, t = np.where(is_curved[:, None], corner, 0.5)[:, None], _STATIONS[:, None]
        paths = (2 * t * (1 - t) * corner + t * t) * np.diff(self._places(members), axis=0)[:, None]
        steps = np.diff(paths, axis=1, prepend=0.0)
        return np.asarray(np.linalg.norm(steps, axis=2).cumsum(axis=1))

    def _regrets(self, members: Indices) -> tuple[Array, Mask]:
        """Each segment's two regrets, (k, 2), and whether the segment is straight.

        An end's regret is how much worse it is than the other end, under the other end's
        priorities. A regret of 0 means that the chord is tangent to the front, and so lies on it.
        Regrets are nan for a straight segment, and where an end did not converge.
        """
        rows = self.pool.rows[members]
        change = np.diff(self.pool.objectives[members], axis=0)
        terms = np.stack([-rows[1:] * change, rows[:-1] * change], axis=1)
        regrets = terms.sum(axis=2)
        converged = self.pool.converged[members[1:]] & self.pool.converged[members[:-1]]
        straight = converged & (regrets <= _STRAIGHT * np.abs(terms).sum(axis=2)).any(axis=1)
        return np.where((converged & ~straight)[:, None], regrets, np.nan), straight


def _between(low: Array, high: Array, regrets: Array, along: Array) -> Array:
    """The odds expected to land a share `along` of the way through each segment.

    Priorities are the front's normal, so both ends' tangents are known. The parabola with those
    tangents has as its normal a blend of the ends' priorities, weighted by `regrets`.
    """
    ends = np.column_stack([low, high])
    blend = regrets * np.column_stack([1 - along, along])
    blend /= blend.max(axis=1, keepdims=True)
    first, second = ((blend / (1 + 10.0 ** (sign * ends))).sum(axis=1) for sign in (1, -1))
    odds = np.log10(second / first)
    return np.where(np.isfinite(odds), odds, low + along * (high - low))
