"""The workloads through the public API."""

from typing import Any

import jax
import numpy as np

import lattice as lt
from benchmarks.compare import workloads as w
from benchmarks.compare.workloads import Data, Job
from benchmarks.systems import rulkov_lattice

_REST = {"x": 0.0, "y": 0.0, "z": 0.0}


def _final(net: lt.Network, data: Data, **options: Any) -> Job:
    state = jax.device_put(data)
    return lambda steps: lt.simulate(net, steps=steps, state=state, **options).state[net.model.variables[0]]


def rulkov(data: Data, backend: str = "auto") -> Job:
    return _final(rulkov_lattice(len(data["x"])), data, dtype=data["x"].dtype.name, backend=backend)


def delayed(data: Data) -> Job:
    return _final(rulkov_lattice(len(data["x"]), delay=w.DELAY), data)


def regimes(data: Data) -> Job:
    grid = {name: data.pop(name) for name in ("g", "sigma")}

    def job(steps: int) -> Any:
        def measure(system: Any) -> Any:
            found = lt.simulate(system, steps=steps, state=data, record={"s": lt.Synchrony()})["s"]
            return {"m": found.m, "q": found.q}

        return lt.sweep(measure, rulkov_lattice(64), grid).to_dataarray().values.reshape(2, -1)

    return job


def hr_lattice(data: Data) -> Job:
    gap = lt.Electrical(lt.grid(data["x"].shape), g=w.LATTICE_G)
    return _final(lt.Network(lt.HindmarshRose(I=w.LATTICE_I), gap=gap), data, dt=w.LATTICE_DT)


def chain(data: Data) -> Job:
    cells = lt.HindmarshRose(I=np.where(np.arange(10) == 0, w.DRIVEN, w.BACKGROUND))
    return _final(
        lt.Network(cells, gap=lt.Electrical(lt.chain(10, directed=True), g=1.0)), _REST, dt=w.CHAIN_DT
    )


def chains(data: Data) -> Job:
    synapse = lt.Sigmoidal(lt.chain(10, directed=True), g=-1.0, steepness=w.STEEPNESS)
    net = lt.Network(lt.HindmarshRose(), synapse=synapse)

    def job(steps: int) -> Any:
        def end(system: Any, background: Any) -> Any:
            system = system.replace(I=jax.numpy.where(np.arange(10) == 0, w.DRIVEN, background))
            return lt.simulate(system, steps=steps, dt=w.CHAIN_DT, state=_REST).state["x"]

        return lt.sweep(end, net, data).values.reshape(-1, 10)

    return job


def exponents(data: Data) -> Job:
    def job(steps: int) -> Any:
        def largest(system: Any) -> Any:
            return lt.lyapunov(system, k=1, steps=steps, state={"x": -1, "y": -3.5, "x_prev": -1}).exponents[
                0
            ]

        return lt.sweep(largest, lt.Rulkov(), data).values.ravel()

    return job


def network(data: Data) -> Job:
    sources = data.pop("sources")
    edges = np.stack([sources.ravel(), np.repeat(np.arange(len(sources)), sources.shape[1])], axis=1)
    net = lt.Network(lt.FitzHughNagumo(I=w.NETWORK_I), ampa=lt.AMPA(lt.graph(edges), g=w.NETWORK_G))
    return _final(net, data, dt=w.NETWORK_DT, integrator="euler")


class _ComplexDiffusion(lt.Coupling):
    """g (1 + i dispersion) times the Laplacian of x + i y."""

    dispersion: float = w.DISPERSION

    def emit(self, state: Any) -> Any:
        return {"x": state["x"], "y": state["y"], "weight": 1}

    def receive(self, state: Any, total: Any) -> Any:
        x, y = (total[name] - total["weight"] * state[name] for name in "xy")
        return {"x": x - self.dispersion * y, "y": y + self.dispersion * x}


def ginzburg_landau(data: Data) -> Job:
    diffusion = _ComplexDiffusion(lt.grid(data["x"].shape), g=w.LANDAU_G)
    net = lt.Network(lt.StuartLandau(omega=0.0, shear=w.SHEAR), diffusion=diffusion)
    return _final(net, data, dt=w.LANDAU_DT, integrator="euler")


def barkley(data: Data) -> Job:
    disc = lt.grid(data["u"].shape, "no-flux", kernel="9-point", mask=data.pop("inside"))
    net = lt.Network(lt.Barkley(), diffusion=lt.Electrical(disc, g=w.BARKLEY_G))
    return _final(net, data, dt=w.BARKLEY_DT, integrator="euler")


def rulkov_ring(data: Data, radius: int) -> Job:
    gap = lt.Electrical(lt.ring(len(data["x"]), radius=radius), g=w.G, normalize=True)
    return _final(lt.Network(lt.Rulkov(sigma=w.SIGMA), gap=gap), data)


def window(data: Data) -> Job:
    radius = int(data.pop("radius"))
    return rulkov_ring(data, radius)


def wide_kernel(data: Data) -> Job:
    field = lt.Additive(lt.grid(data["x"].shape, kernel=data.pop("kernel")), g=1.0)
    return _final(lt.Network(lt.StuartLandau(), field=field), data, dt=w.FIELD_DT, integrator="euler")
