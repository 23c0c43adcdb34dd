"""A running filter: a model, a method, and the state reached so far."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamfilter.core.errors import InputError
from streamfilter.core.settings import FILTERS
from streamfilter.core.snapshots import Tree, restored
from streamfilter.filters.cloud import MOST_PARTICLES, SCRATCH, start_particles
from streamfilter.filters.eis import run_eis, start_eis
from streamfilter.filters.particle import run_particles
from streamfilter.filters.rows import COLUMNS, Rows, Step, step_of
from streamfilter.kernels.jit import entry_point
from streamfilter.kernels.random import Key
from streamfilter.statespace.arrays import as_offsets, one_of
from streamfilter.statespace.support import LARGEST

if TYPE_CHECKING:
    from streamfilter.models.adaptive import Adaptive
    from streamfilter.models.model import Model

_ONE_STEP, _NO_OFFSET, _NO_CARRY = np.ones(1, np.int64), np.zeros(1), np.zeros(0)


class Filter:
    """Made by `model.filter()`. It can be copied or pickled, and goes on exactly where it was."""

    _IS_PLAIN = True  # its rows are the kernel's own

    def __init__(self, model: "Model | Adaptive", method: str, particles: int, key: Key, events: int = 0) -> None:
        one_of("method", method, *FILTERS)
        if not isinstance(particles, int | np.integer) or not 2 <= particles <= MOST_PARTICLES:
            raise InputError(f"particles must be a whole number from 2 to {MOST_PARTICLES}, not {particles!r}")
        self.model, self.method = model, method
        self._density: Any = model._density()
        self._process = model._process()
        self._columns = COLUMNS + model._gauges()
        self._key, self._events = key, events
        self._state: Any = start_eis(self._process) if method == "eis" else start_particles(self._process, particles)
        self._carry = _NO_CARRY  # what a subclass keeps beside the state
        self._lowest, self._whole, _ = model._SUPPORT
        self._shortcut: tuple[Any, ...] | None = None

    def update(self, y: float, offset: float = 0.0) -> Step:
        """Take one observation; NaN means missing. `offset` is a known shift of its log scale, such as a season."""
        y = float(y)
        if not (self._lowest <= y <= LARGEST and (not self._whole or y.is_integer())) and y == y:
            raise InputError(f"{self.model._SUPPORT.rule}, not {y!r}")
        if offset or not self._IS_PLAIN:
            ys = np.array((y,))
            return step_of(self._columns)(*self._advance(ys, _ONE_STEP, as_offsets(offset, ys)).ravel().tolist())
        code, arguments, event_place, slot, row, step = self._shortcut or self._make_shortcut()
        slot[0], arguments[event_place] = y, self._events
        code(*arguments)
        self._events += 1
        return step(*row.tolist())

    def _make_shortcut(self) -> tuple[Any, ...]:
        """The kernel's machine code and its arguments, made once: finding their types costs more than the step."""
        ys, out = np.zeros(1), np.empty((len(self._columns), 1))
        run, before, after = self._call(ys, _ONE_STEP, _NO_OFFSET, out)
        arguments = [*before, 0, *after]
        code = entry_point(run, *arguments)
        self._shortcut = code, arguments, len(before), ys.data, out.ravel().data, step_of(self._columns)
        return self._shortcut

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_shortcut": None}

    def run(self, ys: ArrayLike, offsets: ArrayLike | None = None) -> Rows:
        """Take many observations: the same as `update` on each. A bad one leaves the filter untouched."""
        values = self.model._SUPPORT.checked(ys)
        return self._run(values, np.ones(len(values), np.int64), as_offsets(offsets, values))

    def _run(self, ys: np.ndarray, steps: np.ndarray, offsets: np.ndarray) -> Rows:
        """`steps` of the latent process lead to each observation, whose log scale `offsets` shifts."""
        return Rows(self._columns, self._advance(ys, steps, offsets))

    def _logscores(self, ys: np.ndarray, steps: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """`_run(...).logscore` of an EIS filter, sooner."""
        if not self._IS_PLAIN:
            return self._run(ys, steps, offsets).logscore
        out = np.empty((1, len(ys)))
        run_eis(self._density, self._process, self._state, self._key, self._events, ys, steps, offsets, out)
        self._events += len(ys)
        return out[0]

    def _chance_of_longer(self, wait: float, offset: float) -> float:
        """That the next duration exceeds `wait`. The filter is left as it is."""
        twin = self._with(self._state if self.method == "eis" else (self._state.mean, self._state.covariance))
        twin.method, twin._key, twin._events = "eis", (0, 0), 0
        return 1.0 - twin._advance(np.array([wait]), _ONE_STEP, np.array([offset])).item(COLUMNS.index("pit"))

    def _copy(self) -> Self:
        """Sooner than `deepcopy`, since the model never changes."""
        return self._with(self._state)

    def _with(self, state: Any) -> Self:
        twin, density = object.__new__(type(self)), self._density
        twin.__dict__ = self.__getstate__()
        twin._state, twin._carry = getattr(state, "_make", tuple)([part.copy() for part in state]), self._carry.copy()
        twin._density = density._replace(memory=density.memory.copy()) if hasattr(density, "memory") else density
        return twin

    def _arrays(self) -> dict[str, np.ndarray]:
        names = ("mean", "covariance") if self.method == "eis" else self._state._fields
        arrays = {name: part for name, part in zip(names, self._state, strict=True) if name not in SCRATCH}
        arrays |= {"carry": self._carry} if len(self._carry) else {}
        return arrays | ({"memory": self._density.memory} if hasattr(self._density, "memory") else {})

    def _kind(self) -> list[Any]:
        return [self.method, 0 if self.method == "eis" else len(self._state.parents) - 1]

    def _snapshot(self) -> Tree:
        return {"kind": self._kind(), "events": self._events, "arrays": self._arrays()}

    def _restore(self, tree: Tree) -> bool:
        """False if the snapshot is of another method or number of particles."""
        if fits := tree["kind"] == self._kind():
            restored(self._arrays(), tree["arrays"])
            self._events = tree["events"]
        return fits

    def _advance(self, ys: np.ndarray, steps: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """A row of numbers for each of the columns."""
        run, before, after = self._call(ys, steps, offsets, out := np.empty((len(self._columns), len(ys))))
        run(*before, self._events, *after)
        self._events += len(ys)
        return out

    def _call(self, *arrays: np.ndarray) -> tuple[Any, tuple[Any, ...], tuple[Any, ...]]:
        """The kernel, and its arguments before and after the event's number."""
        before = self._density, self._process, self._state, self._key
        if self.method == "eis":
            return run_eis, before, arrays
        return run_particles, before, (*arrays, self.method == "guided" or None)
