"""Several machines, through `jax.distributed`.

Replications are independent, so processes meet only to pool small tables. They do so through the
coordinator's key-value store, which needs no second network of collectives and no other open port.
"""

import io
import itertools
import os
from typing import Any

import jax
import numpy as np

from ..errors import InputError, check_whole

_WAIT_MILLISECONDS = 7 * 24 * 3600 * 1000  # a peer that dies is noticed by its heartbeat, not by this
_PART_BYTES = 2**21
_meetings = itertools.count()


def connect(coordinator: str | None = None, processes: int | None = None, index: int | None = None) -> None:
    """Join a cluster, before any other use of JAX. Every process then makes the same calls.

    `coordinator` is the `host:port` of process 0, which listens on that address alone. What is left out
    is found from Slurm.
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
    jax.distributed.initialize(coordinator, processes, index, coordinator_bind_address=coordinator)


def _state() -> Any:
    from jax._src.distributed import global_state  # JAX has no public name for its key-value store

    return global_state


def position() -> tuple[int, int]:
    """This process's index, and the number of processes."""
    return (_state().process_id, _state().num_processes) if jax.distributed.is_initialized() else (0, 1)


def gather(array: np.ndarray) -> list[np.ndarray]:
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

    def fetch(peer: int) -> np.ndarray:
        parts = range(int(client.blocking_key_value_get(f"{meeting}/{peer}/parts", _WAIT_MILLISECONDS)))
        data = b"".join(
            client.blocking_key_value_get_bytes(f"{meeting}/{peer}/{i}", _WAIT_MILLISECONDS) for i in parts
        )
        return np.load(io.BytesIO(data), allow_pickle=False)

    arrays = [array if peer == index else fetch(peer) for peer in range(count)]
    client.wait_at_barrier(meeting, _WAIT_MILLISECONDS)
    client.key_value_delete(f"{meeting}/{index}")
    return arrays
