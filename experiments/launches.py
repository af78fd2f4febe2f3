"""Compiling for an A100 without one, and counting what the compiled program would ask of the host."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax

_HARDWARE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85_100_068_864,
    "memory_bandwidth": 2_039_040_000_000,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}
# These only name memory. Every other operation counts as a launch, a copy too.
_NO_LAUNCH = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast")
_OPERATION = re.compile(r"\s+(?:ROOT )?\S+ = .*?[)\]}] ([a-z][a-z-]*)\(")
OTHER = "other"  # stands for any loop that has no name


class Cost(NamedTuple):
    launches: float
    waits: float


def a100() -> jax.Device:
    """One that can be compiled for, though nothing runs on it."""
    from jax.experimental.topologies import get_topology_desc

    facts = " ".join(f"{name}: {value}" for name, value in _HARDWARE.items())
    described = (
        f'platform_name: "CUDA" device_description_str: "NVIDIA A100" gpu_device_info {{ {facts} }} '
        "dnn_version_info { major: 9 minor: 10 }"
    )
    return get_topology_desc(platform="cuda", topology="1x1x1", target_config=described).devices[0]


def compiled_text(device: jax.Device, function: Callable[..., Any], *arguments: Any) -> str:
    sharding = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.eval_shape(lambda *x: x, *arguments)
    placed = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), shapes)
    return jax.jit(function).lower(*placed).compile().as_text()


def _computations(program: str) -> dict[str, list[tuple[str, str]]]:
    """For each, the kind and the text of its operations."""
    found, name = defaultdict(list), ""
    for text in program.splitlines():
        if text.endswith("{") and not text.startswith(" "):
            name = text.split()[0]
        elif operation := _OPERATION.match(text):
            found[name].append((operation[1], text))
    return dict(found)


def count(program: str, calls: int, turns: Mapping[str, int | None]) -> Cost:
    """Over so many `calls` of a compiled program, each of which ends in a wait.

    `turns` says, by its name, how often in all a loop turns whose length the compiler does not know; None is
    once each time that it is reached. The host waits for each test of such a loop, the last one too.
    """
    computations = _computations(program)

    def cost(name: str, times: int) -> Cost:
        parts = []
        for kind, text in computations[name]:
            called = dict(re.findall(r"(body|condition|to_apply)=(%[\w.-]+)", text))
            if kind == "while" and (known := re.search(r'"known_trip_count":\{"n":"(\d+)"', text)):
                parts.append(cost(called["body"], times * int(known[1])))
            elif kind == "while":
                scope = re.search(r'op_name="[^"]*?(\w+)\)*/while"', text)
                made = turns[scope[1] if scope and scope[1] in turns else OTHER]
                made = times if made is None else made
                parts += [cost(called["body"], made), cost(called["condition"], made + times)]
                parts.append(Cost(0, made + times))
            elif kind == "conditional":  # at worst
                branches = re.findall(r"%[\w.-]+", text[re.search(r"_computations?=", text).end() :])
                parts += [max(cost(each, times) for each in branches if each in computations), Cost(0, times)]
            elif kind == "call":
                parts.append(cost(called["to_apply"], times))
            elif kind not in _NO_LAUNCH and not kind.endswith("-done"):
                parts.append(Cost(times, 0))
        return Cost(sum(part.launches for part in parts), sum(part.waits for part in parts))

    launches, waits = cost("ENTRY", calls)
    return Cost(launches, waits + calls)
