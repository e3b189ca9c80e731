"""Newton's method within bounds, for a few parameters, on a kernel that sums a value and its derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .arrays import Floats, Integers
from .compiler.cache import compiled, inlined, inner, short_loops
from .compiler.jets import partials, value
from .compiler.kernels import call_kernel
from .compiler.lanes import Lanes, lift
from .threads import checkpoint

MAX_PARAMETERS = 3
_TERMS = 1 + MAX_PARAMETERS + MAX_PARAMETERS**2
_SCRATCH = (MAX_PARAMETERS + 1, MAX_PARAMETERS + 1)  # a linear system, and a row that marks the free parameters
_EVALUATIONS = 80
_CLOSE = 2e-5  # a step that promises less gain than this is taken on trust, and ends the search
_FLAT = 0.1  # a bend in the log-likelihood that no sample could tell from none
_ROWS_PER_CALL = 1_000_000  # rows times evaluations between two chances to notice Ctrl-C
_BEST, _LENGTH, _SLOPE, _USED, _CEILING, _STEP = range(6)  # the places in the state of a search


_FRESH = np.array([-np.inf, 0, 0, 0, np.inf, *[0] * MAX_PARAMETERS])
_ADDRESS, _SIZE, _INPUTS, _CONCAVE, _FINAL = range(5)  # the places in a problem


def derivatives(objective: Lanes, size: int) -> list[Lanes]:
    """What a kernel for `maximise` returns: the value, the gradient, and the Hessian row by row."""
    known = partials(objective)
    first = [(i,) for i in range(size)]
    second = [(min(i, j), max(i, j)) for i in range(size) for j in range(size)]
    return [value(objective), *(lift(known.get(index, 0.0)) for index in (*first, *second))]


@inlined
def _clipped(x: float, low: float, high: float) -> float:
    return low if x < low else high if x > high else x


@inner
def _ascent(terms: Floats, size: int, free: Floats, system: Floats, step: Floats) -> bool:
    """Solve for the step in the free parameters. Says whether the Hessian was definite as it stood."""
    short_loops()
    damping = 0.0
    for _ in range(40):
        for i in range(size):
            for j in range(size):
                system[i, j] = -terms[1 + size + i * size + j] if free[i] and free[j] else 0.0
            system[i, i] += damping * (abs(system[i, i]) + 1e-3) if free[i] else 1.0
            system[i, size] = terms[1 + i] if free[i] else 0.0
        definite = True
        for i in range(size):  # Gauss-Jordan; the pivots are positive for a definite matrix
            definite = definite and system[i, i] > 0
            for k in range(size):
                factor = system[k, i] / system[i, i] if k != i else 0.0
                for j in range(size + 1):
                    system[k, j] -= factor * system[i, j]
        if definite:
            break
        damping = 3 * damping if damping else 0.03
    for i in range(size):
        step[i] = system[i, size] / system[i, i]
    return damping == 0


@inner
def _plan(terms: Floats, trial: Floats, size: int, point: Floats, state: Floats, scratch: Floats) -> bool:
    """Take in the value and derivatives at a trial, and plan the next step. Says whether the search has ended."""
    short_loops()
    x, low, high, step = point[0], point[1], point[2], state[_STEP:]
    best, length, slope = state[_BEST], state[_LENGTH], state[_SLOPE]
    free, check = scratch[MAX_PARAMETERS], 0.0
    for i in range(1 + size + size * size):
        check += terms[i]
    if not (abs(check) < np.inf and terms[0] > best):  # go back towards the top of a parabola
        shrink = 0.5 * slope * length / (slope * length + best - terms[0])
        state[_LENGTH] *= _clipped(shrink, 0.1, 0.5) if shrink > 0 else 0.1
        return not slope * state[_LENGTH] > 1e-9

    for i in range(size):
        x[i] = trial[i]
        free[i] = x[i] < high[i] if terms[1 + i] > 0 else x[i] > low[i]
    blocked, definite = True, True
    while blocked:  # hold each parameter that the step would push through the bound it is on
        definite, blocked = _ascent(terms, size, free, scratch, step), False
        for i in range(size):
            if (step[i] > 0 and x[i] == high[i]) or (step[i] < 0 and x[i] == low[i]):
                free[i], blocked = False, True
    length, slope = 1.0, 0.0
    for i in range(size):
        slope += terms[1 + i] * step[i]
        if step[i] != 0:
            room = (high[i] if step[i] > 0 else low[i]) - x[i]
            length = _clipped(room / step[i] * (1 + 1e-12), -np.inf, length)
    state[_BEST], state[_LENGTH], state[_SLOPE] = terms[0], length, slope
    state[_CEILING] = terms[0] + 2 * slope + 1 if definite else np.inf  # four times the promised gain, and a margin
    if definite and length == 1 and slope < 2 * _CLOSE:
        for i in range(size):
            x[i] = _clipped(x[i] + step[i], low[i], high[i])
        state[_BEST] += slope / 2
        return True
    return not slope > 1e-9


@compiled
def _advance(
    problems: Integers, rows: int, columns: Integers, points: Floats, states: Floats, penalty: float, floor: float
) -> bool:
    """Go on for some milliseconds, with the new searches first and then the best. Says whether all have ended."""
    short_loops()
    terms, trial, scratch = np.empty(_TERMS), np.empty(MAX_PARAMETERS), np.empty(_SCRATCH)
    for _ in range(_ROWS_PER_CALL // rows + 1):
        k, highest = -1, -np.inf
        for j in range(len(problems)):
            if problems[j, _FINAL] and states[j, _BEST] - penalty * problems[j, _SIZE] > floor:
                floor = states[j, _BEST] - penalty * problems[j, _SIZE]
        for j in range(len(problems)):
            hopeless = problems[j, _CONCAVE] and states[j, _CEILING] - penalty * problems[j, _SIZE] < floor
            rank = states[j, _BEST] - penalty * problems[j, _SIZE] if states[j, _USED] else np.inf
            if states[j, _USED] < _EVALUATIONS and not hopeless and rank > highest:
                k, highest = j, rank
        if k < 0:
            return True
        size, inputs, point, state = problems[k, _SIZE], columns[problems[k, _INPUTS]], points[k], states[k]
        for i in range(size):
            trial[i] = _clipped(point[0, i] + state[_LENGTH] * state[_STEP + i], point[1, i], point[2, i])
        inputs[-1] = terms.ctypes.data
        call_kernel(problems[k, _ADDRESS], rows, trial, inputs)
        state[_USED] = _EVALUATIONS if _plan(terms, trial, size, point, state, scratch) else state[_USED] + 1
    return False


def maximise(problems: Integers, rows: int, columns: Integers, points: Floats, penalty: float, floor: float) -> Floats:
    """Let several problems compete, moving each one's point from its start towards a maximum. Returns their scores.

    A score is the objective less `penalty` for each parameter. A row of `problems` holds a kernel's address, its
    number of parameters, its row of `columns`, and two marks. The first says that the objective is nearly concave,
    so that its search is given up once it cannot reach `floor` or another's score. The second says that the others
    may rely on its own score. A row of `columns` has the addresses of a kernel's inputs, and one place to spare. Each
    entry of `points` has three rows: the point, and its lower and upper bounds.
    """
    states = _FRESH[None].repeat(len(problems), axis=0)
    while not _advance(problems, rows, columns, points, states, penalty, floor):
        checkpoint()
    return states[:, _BEST] - penalty * problems[:, _SIZE]


def working_scale(total: float, rows: int) -> float:
    """A factor for weights with this sum, which brings the objective to the size that the tolerances here suit."""
    return min(max(total, rows), 1e3 * rows) / total if total else 1.0


@compiled
def _plan_alone(terms: Floats, trial: Floats, size: int, point: Floats, state: Floats) -> bool:
    return _plan(terms, trial, size, point, state, np.empty(_SCRATCH))


class Search:
    """The same method for an objective in Python: evaluate at `trial`, and `report`, until it has `ended`."""

    def __init__(self, point: Floats, size: int) -> None:
        self._point, self._size = point.copy(), size
        self._state = _FRESH.copy()
        self.limits, self.ended = self._point[1:].copy(), False
        self.flat = False
        """Whether the objective hardly bends within the room of any coordinate of the best point."""

    @property
    def position(self) -> Floats:
        return self._point[0]

    @property
    def value(self) -> float:
        return float(self._state[_BEST])

    @property
    def ceiling(self) -> float:
        """More than a nearly concave objective can reach."""
        return float(self._state[_CEILING])

    def trial(self) -> list[float]:
        moved = self._point[0] + self._state[_LENGTH] * self._state[_STEP:]
        return np.minimum(np.maximum(moved, self.limits[0]), self.limits[1])[: self._size].tolist()

    def report(self, trial: Sequence[float], terms: Floats, room_at: Callable[[list[float]], list[float]]) -> None:
        """`terms` are as `derivatives` lists them.

        The next step moves no coordinate further than `room_at` allows at the point from which it starts. After a
        rejected trial that is the best point so far, whose room may be far larger than the trial's.
        """
        improved = terms[0] > self.value
        self._state[_USED] += 1
        self.ended = _plan_alone(terms, np.array(trial), self._size, self._point, self._state)
        self.ended = self.ended or self._state[_USED] >= _EVALUATIONS
        room = room_at(self.position.tolist())
        if improved:
            bends = terms[1 + self._size :: self._size + 1].tolist()  # the diagonal of the Hessian
            self.flat = all(abs(bend) * most**2 < _FLAT for bend, most in zip(bends, room, strict=False))
        for step, most in zip(self._state[_STEP:].tolist(), room, strict=False):
            if abs(step) * self._state[_LENGTH] > most:
                self._state[_LENGTH] = most / abs(step)
