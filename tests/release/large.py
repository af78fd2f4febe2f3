"""Models that the release stepped with a leaf of the state for each node or class, and that now have rows."""

import jaxpa as pa


def graph():
    """A ring of nine nodes with a short cut from each, and tokens of several depths."""
    tokens = {2: 1, 5: 10, 8: 2}
    arcs = [
        pa.Arc(
            name=f"{name}{i}",
            source=f"n{8 - i}",
            target=f"n{(8 - i - reach) % 9}",
            time=pa.Exponential(mean=reach + i / 10),
            tokens=tokens.get(i, int(i + reach > 8)),
        )
        for name, reach in (("ring", 1), ("cut", 2))
        for i in range(9)
    ]
    return pa.EventGraph(arcs=arcs)


def network():
    classes = [
        pa.JobClass(
            name=f"c{i}",
            station=f"s{i % 4}",
            service=pa.Exponential(rate=6 + i % 3),
            arrivals=None if i else pa.Exponential(rate=1),
            next=f"c{i + 1}" if i < 12 else None,
        )
        for i in range(13)
    ]
    return pa.Network(classes=classes, preemptive=False)


_SIZES = {"replications": 192, "length": 3000, "warmup": 20, "seed": 3}


def graph_run(folder):
    parameters = [f"arcs.ring{i}.time.mean" for i in range(7)]
    options = {"metrics": ["cycle_time"], "mode": "forward", "checkpoint": folder}
    return pa.estimate(graph(), parameters=parameters, **options, **_SIZES)


def network_run(folder):
    options = {"metrics": ["wip.c3", "wip.c4", "sojourn_time.c7", "throughput"], "checkpoint": folder}
    return pa.estimate(network(), parameters=["classes.c3.service.rate"], **options, **_SIZES)


def graph_search(folder):
    study = pa.Study(
        lambda values: pa.EventGraph(
            arcs=[*graph().arcs, pa.Arc(source="n8", target="n0", time=pa.Exponential(rate=values["mu"]))]
        ),
        {"mu": pa.Parameter(0.1, bounds=(0.01, 1))},
        minimize="cycle_time + 20 * mu",
    )
    options = {"runs": 4, "iterations": 40, "replications": 64, "length": 200, "seed": 3}
    return pa.optimize(study, checkpoint=folder, **options)


CHECKPOINTED = {"graph": graph_run, "network": network_run, "graph_search": graph_search}
