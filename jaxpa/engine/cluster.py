"""Several machines, through `jax.distributed`.

Replications are independent, so processes meet only to pool small arrays. They do so through the
coordinator's key-value store, which needs no second network of collectives and no other open port.
"""

import atexit
import contextlib
import io
import itertools
import json
import math
import os
import signal
import threading
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jaxtyping import Shaped

from ..core.errors import InputError, check_whole
from .fingerprints import likeness

_WAIT_MILLISECONDS = 7 * 24 * 3600 * 1000  # a peer that dies is noticed by its heartbeat, not by this
_PART_BYTES = 2**21
_GONE = "gone"
_PREEMPTION = "jax_enable_preemption_service"
_SAME = "give every process the same command and the same files"
_meetings = itertools.count()
_alone = ContextVar("alone", default=False)


def connect(coordinator: str | None = None, processes: int | None = None, index: int | None = None) -> None:
    """Join a cluster, before any other use of JAX. Every process then makes the same calls.

    What is left out is found from Slurm. Outside Slurm, all three are needed.

    Args:
        coordinator: The `host:port` of process 0, which listens on that address alone.
        processes: The number of processes.
        index: This process's number, from 0.

    Example:
        >>> pa.connect("node0:7000", processes=2, index=0)  # doctest: +SKIP
        >>> try:
        ...     pa.connect("node0", processes=2, index=0)
        ... except pa.InputError as error:
        ...     print(error)
        coordinator = 'node0' must be host:port
    """
    if None in (coordinator, processes, index) and "SLURM_PROCID" not in os.environ:
        raise InputError(
            "outside Slurm, a cluster needs all of coordinator (host:port), processes and process index"
        )
    if coordinator is not None and not coordinator.rpartition(":")[2].isdigit():
        raise InputError(f"coordinator = {coordinator!r} must be host:port")
    if processes is not None:
        check_whole("processes", processes, 1, 2**16)
    if index is not None:
        check_whole("process index", index, 0, (processes or 2**16) - 1)
    jax.config.update("jax_cpu_collectives_implementation", None)
    with _hearing_sigterm():
        jax.distributed.initialize(
            coordinator, processes, index, _own_gpus(os.environ), coordinator_bind_address=coordinator
        )
    atexit.register(_leave)


@contextlib.contextmanager
def _hearing_sigterm() -> Iterator[None]:
    """JAX's preemption service swallows it. Where that cannot be switched off, the handler is put back."""
    optional, handler = hasattr(jax.config, _PREEMPTION), signal.getsignal(signal.SIGTERM)
    if optional:
        jax.config.update(_PREEMPTION, False)
    yield
    if not optional and handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)


def _own_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """This task's among the GPUs that Slurm lets it see, or None to leave the choice to JAX.

    JAX takes number SLURM_LOCALID, which a task that sees only its own GPUs does not have.
    """
    visible = [name for name in environment.get("CUDA_VISIBLE_DEVICES", "").split(",") if name]
    if not visible or "SLURM_LOCALID" not in environment or environment.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    if "SLURM_GPUS_PER_TASK" in environment:
        return list(range(len(visible)))
    return [int(environment["SLURM_LOCALID"]) % len(visible)]


def _leave() -> None:
    """Tell those who come to another meeting that they need not wait."""
    index, count = position()
    if count > 1:
        with contextlib.suppress(RuntimeError):
            _state().client.key_value_set(f"jaxpa/{next(_meetings)}/{index}/parts", _GONE)
            jax.local_devices()  # JAX's own first meeting, for which the others wait too


def _state() -> Any:
    from jax._src.distributed import global_state  # JAX has no public name for its key-value store

    return global_state


def position() -> tuple[int, int]:
    """This process's index, and the number of processes."""
    if _alone.get() or not jax.distributed.is_initialized():
        return 0, 1
    return _state().process_id, _state().num_processes


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """For work that only this process does."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def gather(array: Shaped[np.ndarray, "..."]) -> list[Shaped[np.ndarray, "..."]]:
    """Every process's array, in order. All of them must call this, equally often."""
    index, count = position()
    if count == 1:
        return [array]
    client, meeting, buffer = _state().client, f"jaxpa/{next(_meetings)}", io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    payload = buffer.getvalue()
    starts = range(0, len(payload), _PART_BYTES)
    for part, start in enumerate(starts):
        client.key_value_set_bytes(f"{meeting}/{index}/{part}", payload[start : start + _PART_BYTES])
    client.key_value_set(f"{meeting}/{index}/parts", str(len(starts)))

    def fetch(peer: int) -> Shaped[np.ndarray, "..."]:
        announced = client.blocking_key_value_get(f"{meeting}/{peer}/parts", _WAIT_MILLISECONDS)
        if announced == _GONE:
            raise InputError(
                f"process {peer} ended before this one's work was done; see its output, and {_SAME}"
            )
        parts = range(int(announced))
        data = b"".join(
            client.blocking_key_value_get_bytes(f"{meeting}/{peer}/{i}", _WAIT_MILLISECONDS) for i in parts
        )
        return np.load(io.BytesIO(data), allow_pickle=False)

    arrays = [array if peer == index else fetch(peer) for peer in range(count)]
    client.wait_at_barrier(meeting, _WAIT_MILLISECONDS)
    client.key_value_delete(f"{meeting}/{index}")
    return arrays


def _exchange(facts: Mapping[str, object]) -> list[dict[str, Any]]:
    """Every process's `facts`, which must be about the same things."""
    shares = gather(np.array(json.dumps(facts)))
    found: list[dict[str, Any]] = [
        json.loads(share.item()) if share.dtype.kind == "U" else {} for share in shares
    ]
    if any(each.keys() != facts.keys() for each in found):
        raise InputError(f"the processes were asked different questions; {_SAME}")
    return found


def check_same(things: Mapping[str, object]) -> None:
    """Refuse, in every process, to pool different work. `things` are models, jobs or options, by name."""
    _, count = position()
    if count == 1:
        return
    plain = {name for name, thing in things.items() if isinstance(thing, int | float | str | None)}
    first, *others = _exchange({name: x if name in plain else likeness(x) for name, x in things.items()})
    for name in things:
        for peer, theirs in enumerate(others, 1):
            if theirs[name] != first[name]:
                differ = f"processes 0 and {peer} differ in their {name}"
                if name not in plain:
                    raise InputError(f"{differ}; {_SAME}, and for code of your own the same version of JAX")
                values = f"{first[name]} and {theirs[name]}".replace("None", "the default")
                raise InputError(f"{differ} ({values}); {_SAME}")


def agreed(size: int, unit: int) -> int:
    """The size of the pieces into which all processes cut their work, so that each piece is done once.

    This process would like `size`, and needs a multiple of `unit`, such as its number of devices. All of them
    must call this, equally often.
    """
    _, count = position()
    if count == 1:
        return size
    wishes = _exchange({"size": int(size), "unit": int(unit)})
    common = math.lcm(*(wish["unit"] for wish in wishes))
    return -(-min(wish["size"] for wish in wishes) // common) * common
