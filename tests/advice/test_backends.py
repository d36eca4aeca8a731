import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattice_kernels import build, cache, errors

import lattice as lt
from tests.advice.messages import refused, warned
from tests.advice.systems import close, halved
from tests.pretend_gpu import pretend_gpu
from tests.storage.test_devices import started
from tests.systems import Linear

pytestmark = pytest.mark.slow


def end(a, **options):
    """8 a³."""
    return halved(Linear(a), **options).state["x"]


def test_a_model_that_couples_its_cells():
    class Summing(Linear):
        def update(self, state, current):
            return {"x": jnp.ones((3, 3)) @ state["x"]}

    x, once = np.array([1.0, 2, 3]), {"steps": 1}
    with refused('. Use backend="xla".'):
        halved(Summing(), x, backend="fused", **once)
    with warned("write that part as an `lt.Coupling` instead", "to silence this warning"):
        halved(Summing(), x, backend="auto", **once)
    close(halved(Summing(), x, backend="xla", **once).state["x"], 6)
    net = lt.Network(Linear(a=1.0), others=lt.Additive(lt.all_to_all(3), g=1.0))
    close(halved(net, x, backend="fused", **once).state["x"], 6)


def test_a_second_derivative():
    with refused("cannot be differentiated here"):
        jax.hessian(lambda a: end(a, backend="fused"))(0.5)
    for backend in "auto", "xla":
        close(jax.hessian(lambda a: end(a, backend=backend))(0.5), 24)  # noqa: B023


def test_a_gradient_too_large_for_memory(memory):
    def slope(steps, cells):
        return jax.grad(lambda a: end(a, x=np.full(cells, 8.0), steps=steps, backend="fused").mean())

    memory(1e6)
    with refused("take fewer steps or cells"):
        jax.eval_shape(slope(10**6, 1000), 1.0)
    close(slope(3, 1000)(1.0), 24)


def test_fused_beside_a_gpu():
    with pretend_gpu() as machine:
        with refused("Call the transformed function inside", 'Or use backend="auto"'):
            jax.jit(lambda a: end(a, backend="fused"))(0.5)
        assert jax.jit(lambda a: end(a, backend="auto"))(0.5) == 1
        with jax.default_device(machine.host):
            assert jax.jit(lambda a: end(a, backend="fused"))(0.5) == 1
    with pretend_gpu(host=False), refused("add it, as in JAX_PLATFORMS=cuda,cpu"):
        end(0.5, backend="fused")
    with pretend_gpu(host=True):
        assert end(0.5, backend="fused") == 1


def test_a_kernel_that_is_compiled_for_a_gpu():
    def traced(backend):
        return jax.jit(lambda a: end(a, backend=backend)).trace(0.5)

    with refused("put `jax.default_device` around the whole transformed call"):
        traced("auto").lower(lowering_platforms=("cuda",))
    traced("xla").lower(lowering_platforms=("cuda",))
    with pretend_gpu() as machine, jax.default_device(machine.gpu):
        assert traced("auto").lower().compile()(0.5) == 1


def test_edges_that_a_coupling_reads():
    def coupling(count):
        class Mean(lt.Additive):
            def emit(self, state):
                return state["x"] / count(self)

        return Mean(wiring, g=1.0)

    def step(link):
        return halved(lt.Network(Linear(a=0.0), link=link), np.array([2.0, 4, 0]), steps=1).state["x"]

    wiring = lt.graph([(0, 2), (1, 2)])
    with refused("read them before it"):
        step(coupling(lambda self: len(self.topology.edges)))
    edges = wiring.edges
    close(step(coupling(lambda self: len(edges))), [0, 0, 3])


def test_folders_for_kernels(tmp_path, monkeypatch):
    def run():
        class Fresh(Linear):  # a new class is traced again
            pass

        return halved(Fresh(a=0.5), backend="auto")

    monkeypatch.setattr(cache, "_warned", set())
    monkeypatch.setattr(errors, "_told", {})
    monkeypatch.setenv("CXX", f"{build.find_compiler().command[0]} -DADVICE")  # a key of its own
    (folder := tmp_path / "cache").mkdir()
    monkeypatch.setenv("LATTICE_CACHE", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with warned("Set TMPDIR to a folder with room"):
        assert run().backend == "xla"
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", None)  # as in a new process
    folder.chmod(0o777)
    with warned("chmod go-w takes that right away", "Set LATTICE_CACHE to a folder of your own"):
        assert (found := run()).backend == "fused" and found.state["x"] == 1
    folder.chmod(0o755)
    for good in folder, tmp_path / "own":
        monkeypatch.setenv("LATTICE_CACHE", str(good))
        cache.load("kernel", next(tmp_path.rglob("*.so")).read_bytes(), cache.caches())
        assert cache.stored("kernel", cache.caches()[:1])


def test_several_devices():
    with refused("makes virtual ones"):
        halved(devices=jax.device_count() + 1)
    with started(2, module="tests.advice.on_two_devices") as process:
        assert process.wait(600) == 0
