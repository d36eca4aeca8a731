"""A system's equations as a function of one vector, whose zeros are the fixed points."""

import dataclasses
from collections.abc import Mapping
from math import prod

import jax
import jax.numpy as jnp
import numpy as np

from lattice.backends.sums.xla_sums import stepper_of
from lattice.core import checks
from lattice.core.arrays import Array, Count, Parameter, State, Values, library_of
from lattice.core.layout import TIMER, Kind, Layout
from lattice.core.protocol import Setting, anatomy
from lattice.core.system import System
from lattice.inputs.jumps_and_delays import refuse_delays_and_spikes
from lattice.simulation.start import as_system, resolve_start
from lattice.tracing.compile_cache import jit
from lattice.tracing.dependencies import arguments_read

MOST_UNKNOWNS = 1000  # eigenvalues of a dense Jacobian of this size take about a second


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Equations:
    """The unknowns are the `free` variables one after the other, each with its cells in C order.

    Every function also takes the value of `varied`, a parameter or a frozen variable, if there is one.
    Cells outside the system's mask are no unknowns, and keep the values of `outside`.
    """

    system: System
    setting: Setting
    frozen: State
    outside: State
    free: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    varied: str | None = dataclasses.field(metadata={"static": True})

    @property
    def continuous(self) -> bool:
        return anatomy(self.system).continuous

    @property
    def cells(self) -> int:
        return prod(self.shape)

    @property
    def mask(self) -> np.ndarray | None:
        return anatomy(self.system).mask

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the unknowns of one variable."""
        return self.setting.shape if self.mask is None else (int(self.mask.sum()),)

    def inside(self, values: Array) -> Array:
        """From (..., *cells) to (..., *shape)."""
        return values if self.mask is None else values[..., self.mask]

    def _unflatten(self, x: Array) -> dict[str, Array]:
        """The free variables with the shape of all the cells."""
        parts, mask = self.unknowns.unflatten(x), self.mask
        if mask is None:
            return parts
        places, xp = np.maximum(mask.cumsum() - 1, 0).reshape(mask.shape), library_of(x)
        return {name: xp.where(mask, part[..., places], self.outside[name]) for name, part in parts.items()}

    @property
    def layout(self) -> Layout:
        return anatomy(self.system).layout(self.setting.shape)

    @property
    def unknowns(self) -> Layout:
        return anatomy(self.system).layout(self.shape).without(set(self.layout.names) - set(self.free))

    def residual(self, x: Array, value: Parameter, step: Count = 0) -> jax.Array:
        """The derivative of a flow, or the change in one step of a map. NaN beyond a flow's reset."""
        system, given = vary(self.system, self.varied, value) if self.varied else (self.system, {})
        given = {**self.frozen, **given, **self._unflatten(x)}
        state, step = {name: self.setting.fill(name, v) for name, v in given.items()}, jnp.asarray(step)
        stepper = stepper_of(system, self.setting)
        result = jnp.asarray(self.unknowns.flatten(jax.tree.map(self.inside, stepper.rule(state, step))))
        if not self.continuous:
            return result - x
        fired = stepper.step(state, step).fired
        return result if fired is None else jnp.where(self.inside(fired).any(), jnp.nan, result)

    @jit
    def residuals(self, points: Array, value: Parameter) -> jax.Array:
        """The residual at each of many points."""
        return jax.vmap(lambda x: self.residual(x, value))(points)

    @jit
    def linearized(self, points: Array, value: Parameter) -> tuple[jax.Array, jax.Array]:
        """The residual and its Jacobian at each of many points."""
        return jax.vmap(lambda x: (self.residual(x, value), jax.jacfwd(self.residual)(x, value)))(points)

    @jit
    def slopes(self, points: Array, direction: Array, value: Parameter) -> jax.Array:
        """The derivative of the residual along one direction, at each of many points."""
        return jax.vmap(lambda at: jax.jvp(lambda x: self.residual(x, value), (at,), (direction,))[1])(points)

    @jit
    def extended(self, point: Array) -> jax.Array:
        """For the unknowns followed by the value, the columns of the Jacobian and then the residual."""
        x, value = point[:-1], point[-1]
        return jnp.column_stack([*jax.jacfwd(self.residual, (0, 1))(x, value), self.residual(x, value)])

    def per_unknown(self, values: np.ndarray) -> np.ndarray:
        """Values by free variable along the last axis, repeated for each of its cells."""
        return np.repeat(values, [variable.size for variable in self.unknowns], axis=-1)

    def spectrum(self, jacobian: np.ndarray) -> np.ndarray:
        """The eigenvalues of the flow or the map, least stable first, from the Jacobian of the residual."""
        eigenvalues = np.linalg.eigvals(jacobian).astype(complex) + (not self.continuous)
        return eigenvalues[np.lexsort((-eigenvalues.imag, -self.growth(eigenvalues)))]

    def growth(self, eigenvalues: np.ndarray) -> np.ndarray:
        """How far eigenvalues lie on the unstable side of the imaginary axis, or of the unit circle."""
        return eigenvalues.real if self.continuous else np.abs(eigenvalues) - 1

    def state(self, x: np.ndarray, value: float = np.nan) -> dict[str, float | np.ndarray]:
        """All variables at one point. Those of a lone cell are floats."""
        return {
            name: values if values.ndim else float(values) for name, values in self.states(x, value).items()
        }

    def states(self, x: np.ndarray, value: Parameter) -> dict[str, np.ndarray]:
        """All variables, the frozen ones too, from unknowns that may have leading axes."""
        lead = x.shape[:-1]
        known = {**self._unflatten(x), **self.frozen}
        state = {}
        for name, shape, _ in self.layout:
            values = known[name] if name in known else np.reshape(value, lead + (1,) * len(shape))
            state[name] = np.broadcast_to(values, lead + shape).copy()
        return state

    def bounds(self, region: Mapping[str, tuple[float, float]] | None) -> np.ndarray:
        """The lowest and the highest value of each unknown, infinite where `region` names none."""
        if region is not None and not isinstance(region, Mapping):
            raise TypeError(f'region must be a dict such as {{"{self.free[0]}": (-2, 2)}}, got {region!r}')
        limits = dict.fromkeys(self.free, (-np.inf, np.inf))
        for name, pair in (region or {}).items():
            if checks.one_of("variable", name, self.layout.names) not in self.free:
                raise ValueError(f'variable "{name}" is frozen or varied; leave it out of region')
            limits[name] = interval(f'region "{name}"', pair)
        return self.per_unknown(np.transpose(list(limits.values())))


def equations_of(system: System, frozen: Mapping[str, Values] | None, varied: str | None = None) -> Equations:
    """Check that fixed points have a meaning for a system, and that they can be found."""
    if checks.is_transformed((as_system(system), frozen)):
        raise TypeError(
            "the number of fixed points varies, so they cannot be sought under jit, vmap or sweep; "
            "use lt.analysis.branches, or a Python loop"
        )
    if frozen is not None and not isinstance(frozen, Mapping):
        raise TypeError(f"frozen must be a dict from variables to values, got {frozen!r}")
    made_of = anatomy(system)
    refuse_delays_and_spikes(
        system,
        "fixed points, branches and nullclines",
        "leave that out to locate the points, and start lt.lyapunov at one for its stability",
    )
    # `residual` takes a step to see if a cell is reset. In so short a step, only one past its threshold is.
    dt, integrator = (1e-30, "euler") if made_of.continuous else (None, None)
    start = resolve_start(system, state=frozen, dtype=np.float64, dt=dt, integrator=integrator)
    held = {name: start.state[name] for name in [*(frozen or {}), *made_of.kinds.keys() & {TIMER}]}
    if varied in held:
        raise ValueError(f'variable "{varied}" is varied; leave it out of frozen')
    if varied and not _is_variable(system, varied):
        made_of.locate(varied)  # refuses an unknown name
    moving = {varied} if varied and _is_variable(system, varied) else set()
    free = tuple(name for name in made_of.variables if name not in held.keys() | moving)
    outside = {} if made_of.mask is None else start.state
    equations = Equations(start.system, start.setting, held, outside, free, varied)
    if not free:
        raise ValueError("every variable is frozen or varied; leave at least one free")
    if (size := equations.unknowns.size) > MOST_UNKNOWNS:
        raise ValueError(
            f"the system has {size:,} unknowns, and a dense Jacobian is built for at most {MOST_UNKNOWNS:,}; "
            "study one cell or a smaller network"
        )
    if Kind.HELD in made_of.kinds.values() or _reads_the_clock(start.system, start.setting, start.state):
        raise ValueError(
            "the system has noise or an input that changes with time, so it has no fixed points; "
            "leave that input out, or put lt.Constant in its place"
        )
    return equations


def vary(system: System, name: str, value: Parameter) -> tuple[System, dict[str, Parameter]]:
    """The system and part of a state, with a parameter or else a variable at `value` in every cell."""
    if _is_variable(system, name):
        return system, {name: value}
    prefix, bare = anatomy(system).locate(name)
    shape = np.shape(system.parameters[prefix + bare])
    return system.replace({name: jnp.broadcast_to(value, shape) if shape else value}), {}


def _is_variable(system: System, name: str) -> bool:
    """Whether a name stands for a variable. A parameter of the same name comes first."""
    parameters = {alias for full in system.parameters for alias in (full, full.rpartition(".")[2])}
    return name in anatomy(system).variables and name not in parameters


def interval(name: str, pair: tuple[float, float]) -> tuple[float, float]:
    """A user's (low, high)."""
    limits = checks.finite(name, pair)
    if np.shape(limits) != (2,) or not limits[0] < limits[1]:
        raise ValueError(f"{name} must be a pair (low, high) with low below high, got {pair!r}")
    return float(limits[0]), float(limits[1])


def _reads_the_clock(system: System, setting: Setting, state: State) -> bool:
    """Whether a step is computed from the step count, as every stimulus in time and all noise are."""
    jaxpr = jax.make_jaxpr(lambda count: stepper_of(system, setting).step(state, count).state)(0)
    return bool(arguments_read(jaxpr))
