"""The `checkpoint=` and `stream=` arguments of `simulate`."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from lattice.backends import devices
from lattice.core.arrays import State
from lattice.core.protocol import anatomy
from lattice.recorders.base import Notes, View
from lattice.recorders.traces import Measure
from lattice.simulation.recording import Recording
from lattice.simulation.run import Run
from lattice.simulation.run_files import Contents
from lattice.simulation.sample_buffers import can_stream
from lattice.simulation.stream import Stream
from lattice.storage import atomic
from lattice.storage.checkpoint import Checkpoint


def open_checkpoint(
    path: Any, call: Mapping[str, Any], recording: Recording, start: Run | None
) -> Checkpoint:
    """The checkpoint of a call with these arguments.

    The back end and the devices are no part of its identity, so a job may resume on another machine. For the
    same reason the random start counts by its seed, and not by values that a processor may round otherwise.
    """
    if path is None:
        return Checkpoint(None, "simulate", {})
    identity = {
        **call,
        "setting": recording.setting,
        "state": {
            name: np.asarray(x, float) for name, x in devices.to_host(dict(call["state"] or {})).items()
        },
        "start": start and {"step": start.step, "state": devices.to_host(start.state)},
        "Measure": {
            name: _traced(recorder, view)
            for name, view in recording.views().items()
            if isinstance(recorder := recording.recorders[name], Measure)
        },
    }
    return Checkpoint(path, "simulate", identity, recording.setting.mesh)


def _traced(measure: Measure, view: View) -> Any:
    blank = jax.ShapeDtypeStruct(view.setting.shape, view.setting.dtype)
    state = dict.fromkeys(anatomy(view.system).variables, blank)
    return jax.make_jaxpr(lambda state: measure._measure(view, Notes({}, {}), view.pick(state)))(state)


def open_stream(
    path: Any, recording: Recording, state: State, steps: int, saved: Checkpoint
) -> contextlib.AbstractContextManager[Stream | None]:
    """The stream of a call, if it has one."""
    if path is None:
        return contextlib.nullcontext()
    shapes = {}
    for name, empty in recording.survey(state)[1].items():
        if can_stream(recorder := recording.recorders[name]):
            count = steps // (recorder._every or 1)
            shapes[name] = jax.tree.map(
                lambda x, n=count: jax.ShapeDtypeStruct((n, *x.shape[1:]), x.dtype), empty
            )
    contents = Contents(recording.system, recording.setting, steps, recording.legends())
    writes = devices.writes_files(recording.setting.mesh)
    return Stream(atomic.as_path("stream", path), contents, shapes, saved.path, writes)


def close_stream(stream: Stream, run: Run, mesh: Mesh | None) -> Run:
    """Complete the file, and return the run with the records that are in it."""
    stream.finish(run)
    devices.poll(0, mesh)  # the other processes wait for the one that writes
    return dataclasses.replace(run, records=run.records | stream.records())
