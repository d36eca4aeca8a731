"""Runs on shapes that fill no vector and no band evenly. As a program, it is run by the sanitizer."""

import jax
import numpy as np

import lattice as lt

RECORD = {"sync": lt.Synchrony(), "all": lt.Trace(every=3), "some": lt.Trace("y", cells=[0, -1], every=2)}


def lattice(shape, boundary="periodic"):
    return lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid(shape, boundary), g=0.08, normalize=True))


def tangle(n):
    """A flow with a chain, a weighted graph and a sum over all cells."""
    random = np.random.default_rng(n)
    edges = np.unique(random.integers(0, n, (3 * n, 2)), axis=0)
    return lt.Network(
        lt.HindmarshRose(I=3.0),
        chain=lt.Electrical(lt.chain(n), g=0.1),
        graph=lt.Sigmoidal(lt.graph(edges, n=n, weights=random.random(len(edges))), g=0.1),
        field=lt.Electrical(lt.all_to_all(n), g=0.1, normalize=True),
    )


def reaching(shape, radius):
    """A map with an even neighbourhood, a small lopsided stencil, and a wide one for each method."""
    small, wide = (
        np.full((3,) * (len(shape) - 1) + (5,), 0.01),
        np.full((9,) * (len(shape) - 1) + (71,), 1e-3),
    )
    return lt.Network(
        lt.Rulkov(),
        even=lt.Electrical(lt.grid(shape, radius=radius), g=0.03, normalize=True),
        small=lt.Electrical(lt.grid(shape, "no-flux", kernel=small.cumsum(-1)), g=0.1),
        wide=lt.Electrical(lt.grid(shape, "no-flux", kernel=wide), g=0.01),
        uneven=lt.Electrical(lt.grid(shape, "no-flux", kernel=wide.cumsum(-1)), g=3e-4),
        spikes=lt.OnSpike(lt.grid(shape, kernel=wide.cumsum(-1)), g=3e-4),
    )


def run(system, steps, backend="fused", members=None):
    def one(seed):
        scheme = {"dt": 0.02, "integrator": "heun"} if system.model.continuous else {}
        end = lt.simulate(system, steps=steps, seed=seed, record=RECORD, backend=backend, **scheme)
        return end.state, end.records

    return one(0) if members is None else jax.vmap(one)(np.arange(members))


if __name__ == "__main__":
    for shape in [(1, 2), (3, 1), (5, 7), (131, 259)]:
        run(lattice(shape), 71)
    run(lattice((37, 5, 67), "no-flux"), 41)
    for shape, radius in [((1025,), 600), ((37,), 9), ((13, 33), 2)]:
        run(reaching(shape, radius), 5)
    for n, members in [(2, 37), (9, 5), (1031, None)]:
        run(tangle(n), 41, members=members)
