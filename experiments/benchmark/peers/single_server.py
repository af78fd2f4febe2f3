"""M/M/1 with a mean gap of 1, in other tools. Each maker returns a function from a count of customers to
the mean sojourn time and, where the tool has it, its derivative; or it raises `ImportError`."""

import ctypes
import functools
import platform
import random
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

Peer = Callable[[int], Any]


def plain_jax(mean: float) -> Peer:
    """The obvious program: `vmap` of a `scan` that draws with `jax.random` at each step."""
    import jax
    import jax.numpy as jnp

    from jaxpa.core.precision import enable_x64

    @functools.partial(jax.jit, static_argnums=0)
    def run(length: int) -> Any:
        def step(carry: tuple, key: Any) -> tuple:
            stay, dstay, total, dtotal = carry
            gap, unit = jax.random.exponential(key, (2,))
            stay, dstay = jnp.maximum(stay - gap, 0) + mean * unit, jnp.where(stay > gap, dstay, 0) + unit
            return (stay, dstay, total + stay, dtotal + dstay), None

        def replication(key: Any) -> Any:
            return jnp.stack(jax.lax.scan(step, (0.0,) * 4, jax.random.split(key, length))[0][2:]) / length

        return jax.vmap(replication)(jax.random.split(jax.random.key(0), 256)).mean(axis=0)

    return enable_x64(True)(lambda count: np.asarray(run(count // 256)))


def vectorized_c(mean: float) -> Peer:
    from jaxpa.core.numerics import _SERIES

    if not (compiler := shutil.which("cc")):
        raise ImportError("there is no C compiler")
    flags = ["-march=native", "-mprefer-vector-width=512"] if platform.machine() == "x86_64" else []
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "mm1.so"
        subprocess.run(
            [compiler, "-O3", *flags, "-shared", "-fPIC", "-o", library, Path(__file__).with_name("mm1.c")],
            check=True,
        )
        loop = ctypes.CDLL(str(library)).single_server
    doubles = np.ctypeslib.ndpointer(float)
    loop.argtypes = [ctypes.c_int64, ctypes.c_double, ctypes.c_double, doubles, doubles]

    def run(count: int) -> np.ndarray:
        loop(count, 1.0, mean, np.array(_SERIES), found := np.zeros(2))
        return found

    return run


def with_cimba(mean: float) -> Peer:
    import cimba

    class Shop(cimba.Model):
        gaps: cimba.Input[float] = cimba.inputs.dist.exponential(mean=1.0)
        times: cimba.Input[float] = cimba.inputs.dist.exponential(mean=mean)
        line: cimba.Container
        waiting: cimba.Output[float]

        @cimba.process
        def door(self) -> None:
            while True:
                cimba.hold(self.gaps.next())
                self.line.put(1)

        @cimba.process
        def clerk(self) -> None:
            while True:
                self.line.get(1)
                cimba.hold(self.times.next())

        @cimba.on_end
        def close(self) -> None:
            self.waiting = self.line.mean_level()

    shop = Shop()

    def run(count: int) -> list[float]:
        results = cimba.Experiment(
            shop, replications=1, window=cimba.Window(warmup=0, duration=count), seed=1
        ).run()
        return [float(np.mean(results[shop].waiting.values)) + mean]  # by Little's law

    return run


def with_simpy(mean: float) -> Peer:
    import simpy

    def run(count: int) -> list[float]:
        world, draw, stays = simpy.Environment(), random.Random(1).expovariate, []
        server = simpy.Resource(world)

        def customer() -> Iterator[Any]:
            arrived = world.now
            with server.request() as turn:
                yield turn
                yield world.timeout(draw(1 / mean))
            stays.append(world.now - arrived)

        def door() -> Iterator[Any]:
            for _ in range(count):
                yield world.timeout(draw(1.0))
                world.process(customer())

        world.process(door())
        world.run()
        return [np.mean(stays)]

    return run


def with_ciw(mean: float) -> Peer:
    import ciw

    def run(count: int) -> list[float]:
        ciw.seed(1)
        times = {
            "arrival_distributions": [ciw.dists.Exponential(1.0)],
            "service_distributions": [ciw.dists.Exponential(1 / mean)],
        }
        simulation = ciw.Simulation(ciw.create_network(number_of_servers=[1], **times))
        simulation.simulate_until_max_customers(count)
        return [
            np.mean([record.waiting_time + record.service_time for record in simulation.get_all_records()])
        ]

    return run
