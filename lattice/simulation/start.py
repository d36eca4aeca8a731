"""From the arguments that `simulate` and the analyses share, to where a run starts and how long it is."""

import dataclasses
import itertools
import warnings
from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike

from lattice.backends import users_mesh
from lattice.backends.placement import Placement
from lattice.backends.sums.graph_arguments import with_weights_on_device, without_edges
from lattice.core import checks, history, random
from lattice.core.arrays import Array, Count, Parameter, State
from lattice.core.memory import require_memory
from lattice.core.precision import resolve_dtype, widest
from lattice.core.protocol import Setting, anatomy
from lattice.core.system import System
from lattice.equations import user_code
from lattice.equations.integrators import SCHEMES
from lattice.equations.reset_cautions import reset_cautions
from lattice.inputs.base import Source
from lattice.inputs.delays import PAST
from lattice.inputs.network import Network
from lattice.simulation.carried import carry_on, clock_of
from lattice.simulation.device_split import distribute, distribute_pasts
from lattice.simulation.given_past import Given, jump_cautions, split_pasts, whole_pasts
from lattice.simulation.in_flight import Due, due_at_start, has_lost_spikes, with_due
from lattice.simulation.run import Run
from lattice.simulation.state_size import check_given_size, check_state_size
from lattice.tracing.compile_cache import jit
from lattice.tracing.digests import Code

_STEPS_OF_A_PHASE = 50_000


class Start(NamedTuple):
    """A checked starting point. The system's leaves are arrays, so other values never compile anew."""

    system: System
    setting: Setting
    state: State
    step: Count
    captured: tuple[Array, ...]  # what the user's equations read from outside, which JAX may be transforming
    given_rows: dict[str, Count]  # of each past that was given, those that are no padding
    converted: bool  # whether the state of an earlier run had to be converted
    due: dict[str, Due]
    offset: Parameter  # what the time has beyond the whole steps


def resolve_start(
    system: System,
    *,
    dt: Parameter | None = None,
    integrator: str | None = None,
    state: Mapping[str, Given] | None = None,
    start: Run | None = None,
    seed: Count | None = None,
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
    placement: Placement | None = None,
    delays_vary: bool = False,
) -> Start:
    """Check the arguments, which mean what they do in `simulate`, and draw what the state lacks.

    With a `mesh`, the cells are split by rows over its devices. A `placement` makes its choice here, once
    the size of the system is known and before its arrays are made. With `delays_vary`, the state serves
    other delays of spikes too.
    """
    as_system(system)
    if start is not None:
        _check_start(system, start)
        before = start._setting
        if anatomy(system).continuous and before.integrator:
            dt, integrator = start._origin.dt if dt is None else dt, integrator or before.integrator
        seed, dtype = before.seed if seed is None else seed, before.dtype if dtype is None else dtype
    dt, integrator = _scheme(system, dt, integrator)
    anatomy(system).check_step(dt)
    system = anatomy(system).sized_for(dt)
    step, seed, offset, spoilt = clock_of(system, start, dt, _seed(seed))
    _check_state(system, state)
    as_given = {**(start.state if start else {}), **(state or {})}
    spoilt |= has_lost_spikes(system, as_given)
    carried = carry_on(system, start, state or {}, dt, integrator, delays_vary)
    system = with_due(system, carried.given | {name: past.rows for name, past in carried.pasts.items()})
    present, pasts = split_pasts(anatomy(system), carried.given, dt)
    new_cells = {name: cells for name, cells in carried.new_cells.items() if name not in pasts}
    given, pasts = {**carried.present, **present}, carried.pasts | pasts
    shape = anatomy(system).shape_with(given)
    if 0 in shape:
        raise ValueError(f"the cells have the shape {shape}; there must be at least one")
    setting = Setting(dt, seed, shape, resolve_dtype(dtype), integrator, mesh=mesh)
    if placement is not None:
        placement.choose_for_run(system, setting)
    check_state_size(system, setting)
    system = user_code.settle(with_weights_on_device(system))
    system, given = distribute(system, setting), distribute(given, setting)
    unwired = without_edges(system)
    code, captured = user_code.identify_equations(unwired, setting)
    users_mesh.check_captured(system, captured)
    whole = {name: values for name, values in given.items() if isinstance(values, jax.Array)}
    if new_cells or not _is_whole(whole, system, setting):
        whole = _draw(unwired, setting, given, new_cells, user_code.identify_start(unwired, setting).code)
    if spoilt is not False:
        whole = {
            name: values * jnp.where(spoilt, np.nan, 1).astype(values.dtype) for name, values in whole.items()
        }
    if isinstance(system, Network) and (layout := anatomy(system).layout(shape)).pasts.names:
        whole = history.to_rings(whole | whole_pasts(system, setting, whole, pasts, new_cells), layout, step)
        whole |= distribute_pasts(layout.pasts.select(whole), setting)
    setting = dataclasses.replace(setting, code=code)
    cell = anatomy(system).cell
    for caution in [
        *anatomy(system).cautions(setting),
        *user_code.cautions(cell, setting),
        *reset_cautions(cell, setting),
        *jump_cautions(anatomy(system), setting, present, pasts),
    ]:
        warnings.warn(caution, stacklevel=3)
    given_rows = {name: cast(Count, past.real) for name, past in pasts.items() if name.startswith(PAST)}
    due = due_at_start(system, pasts, as_given)
    return Start(system, setting, whole, step, captured, given_rows, carried.converted, due, offset)


def _is_whole(state: State, system: System, setting: Setting) -> bool:
    """Whether a state, apart from its pasts, can be run as it is."""
    layout = anatomy(system).layout(setting.shape)
    arrays = {name: (x.shape, x.dtype) for name, x in state.items()}
    return arrays == {
        variable.name: (variable.shape, setting.dtype) for variable in layout.without(layout.pasts.names)
    }


def as_system(system: object) -> System:
    """A user's system. Anything else is refused."""
    if not isinstance(system, System):
        hint = f"; call it, as in {system.__name__}()" if isinstance(system, type) else ""
        raise TypeError(f"the system must be a model or a Network, got {system!r}{hint}")
    return system


def resolve_length(
    start: Start, steps: float | None, duration: float | None, transient: float
) -> tuple[int, int]:
    """The number of steps in the transient and after it."""
    if (steps is None) == (duration is None):
        raise ValueError("give the length of the run as either steps= or duration=")
    if steps is not None:
        lengths = checks.whole("transient", transient), checks.whole("steps", steps)
    else:
        lengths = (
            steps_in("transient", transient, start.setting),
            steps_in("duration", duration, start.setting),
        )
    end = sum(lengths) + (0 if checks.is_traced(start.step) else int(start.step))
    if end > np.iinfo(widest(int)).max:
        raise ValueError(f"{end} steps are more than the clock ({widest(int)}) can count")
    driven = any(isinstance(part, Source) for _, part in anatomy(start.system).parts)
    if driven and end > 2 ** (np.finfo(widest()).nmant - 1):
        raise ValueError(
            f"in {widest()}, time cannot tell steps apart up to step {end}, so stimuli would miss theirs; "
            'unset JAX_ENABLE_X64, and use dtype="float32" for the state'
        )
    if anatomy(start.system).is_phase and start.setting.dtype == np.float32 and end > _STEPS_OF_A_PHASE:
        warnings.warn(
            f"a phase grows with each turn, so after {end} steps float32 rounds its change in a step by "
            f"about {end * np.finfo(np.float32).eps / 2:.1%}; use float64",
            stacklevel=3,
        )
    return lengths


def steps_in(name: str, time: object, setting: Setting) -> int:
    """A span of time as the nearest number of steps."""
    if checks.is_traced((time, setting.dt)):
        raise TypeError(
            "lengths in time and dt set the number of steps, so they cannot be traced; give steps= instead"
        )
    time = checks.positive(name, checks.single(name, time), or_zero=True)
    steps = round(time / float(setting.dt))
    if time and not steps:
        raise ValueError(f"{name} must be at least one step of {setting.dt}, got {time}")
    return steps


def _scheme(system: System, dt: Parameter | None, integrator: str | None) -> tuple[Parameter, str | None]:
    name = type(anatomy(system).cell).__name__
    if not anatomy(system).continuous:
        if integrator is not None or (dt is not None and (checks.is_traced(dt) or dt != 1)):
            raise ValueError(f"{name} is a map, which moves in steps of 1; leave out dt and integrator")
        return 1.0, None
    if dt is None:
        raise ValueError(f"{name} is a flow, so it needs a time step; pass dt=")
    dt = checks.positive("dt", checks.single("dt", dt))
    return dt, checks.one_of("integrator", integrator or "rk4", SCHEMES)


def _seed(seed: Count | None) -> Count:
    if isinstance(seed, jax.core.Tracer):
        if seed.shape or not jnp.issubdtype(seed.dtype, jnp.integer):
            raise TypeError(f"seed must be one whole number, got an array {seed.dtype}{list(seed.shape)}")
        return seed.astype(np.uint32)
    number = 0 if seed is None else checks.whole("seed", seed)
    if number >= 2**32:
        raise ValueError(f"seed must be below 2**32, got {seed}")
    return np.uint32(number)


def _check_state(system: System, state: object) -> None:
    if state is not None and not isinstance(state, Mapping):
        hint = "; to carry on a run, pass it as start=" * isinstance(state, Run)
        raise TypeError(f"state must be a dict from variables to values, got {type(state).__name__}{hint}")
    check_given_size({name: values for name, values in (state or {}).items() if not callable(values)})
    made_of = anatomy(system)
    if rows := made_of.layout(made_of.wired_shape or ()).pasts.size:
        require_memory(
            "the past for the delays", 8 * rows, "take a shorter max_delay, a longer dt or fewer cells"
        )


def _check_start(system: System, start: object) -> None:
    if not isinstance(start, Run):
        raise TypeError(
            f"start must be the result of simulate, got {type(start).__name__}; pass values as state=, "
            "or open a file with lt.load"
        )
    own, theirs = tuple(anatomy(system).cell.variables), tuple(anatomy(start.system).cell.variables)
    if set(own) != set(theirs):
        raise ValueError(
            f"start has the variables {theirs}, but {type(anatomy(system).cell).__name__} has {own}"
        )


@jit
def _draw(
    system: System,
    setting: Setting,
    given: dict[str, Parameter],
    new_cells: dict[str, np.ndarray],
    code: Code,
) -> State:
    """A whole state, drawn wherever it is not given, and in the `new_cells` of each variable.

    `code` is that of the model's `initial`, so that a new one compiles anew.
    """
    draws = itertools.count()

    def uniform(low: Parameter, high: Parameter) -> jax.Array:
        # No input can be named like this stream. Drawing wide gives float32 runs the same start.
        return random.uniform(setting.seed, ".", next(draws), setting.shape, widest()) * (high - low) + low

    drawn = anatomy(system).initial(uniform)
    given = given | {
        name: jnp.where(new_cells[name], drawn[name], given[name]) for name in given.keys() & new_cells
    }
    return {name: setting.fill(name, value) for name, value in (drawn | given).items()}
