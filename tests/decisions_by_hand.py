"""Results of optimizations, made by hand, for the tests of what shows them."""

import jaxpa as pa

TARGET = "service_level >= 0.8"
FACTS = {
    "steady_state": True,
    "model": "Queue",
    "replications": 64,
    "length": 1000,
    "warmup": 100,
    "unit": "customers",
    "seed": 0,
}


def about(mean, half_width):
    return pa.Estimate(mean, half_width / 2, (mean - half_width, mean + half_width))


def staffing(**changes):
    """The fewest agents for a service level."""
    fields = {
        "optimum": {"agents": pa.Estimate.exactly(46)},
        "objective": pa.Estimate.exactly(46),
        "metrics": {"service_level": about(0.8176, 0.002)},
        "active_constraints": [],
        "history": {"iterations": [0, 1, 2], "parameters": {"agents": [[60], [48], [46]]}},
        "start": {
            "values": {"agents": 60},
            "objective": pa.Estimate.exactly(60),
            "metrics": {"service_level": about(0.998, 0.001)},
            "note": "",
        },
        "gain": pa.Estimate.exactly(14),
        "constraints": {
            TARGET: {
                "value": about(0.8176, 0.002),
                "limit": 0.8,
                "met": True,
                "multiplier": None,
                "meaning": "",
            }
        },
        "runners_up": [
            {
                "values": {"agents": 45},
                "difference": pa.Estimate.exactly(-1),
                "feasible": False,
                "tied": False,
            },
            {"values": {"agents": 47}, "difference": pa.Estimate.exactly(1), "feasible": True, "tied": False},
        ],
        "trade_off": {
            TARGET: [
                {"values": {"agents": agents}, "objective": float(agents), "value": level}
                for agents, level in ((44, 0.70), (45, 0.765), (46, 0.818), (47, 0.86), (48, 0.9))
            ]
        },
        "run": {**FACTS, "method": "integer", "goal": "minimize", "objective": "agents", "whole": ["agents"]},
    }
    return pa.Optimum(**{**fields, **changes})


def day(names):
    """The staff of many periods, each with a target."""
    after = {name: 8 + round(6 * (1 - abs(i / len(names) - 0.45) * 2)) for i, name in enumerate(names)}
    targets = {f"service_level.p{i}": about(0.83, 0.004) for i in range(len(names))}
    met = {"limit": 0.8, "met": True, "multiplier": None, "meaning": "It has room to spare."}
    swap = {**after, names[0]: after[names[0]] + 1, names[1]: after[names[1]] - 1}
    path = {name: [[round(12 + (x - 12) * k / 5)] for k in range(6)] for name, x in after.items()}
    total = sum(after.values())
    return staffing(
        optimum={name: pa.Estimate.exactly(x) for name, x in after.items()},
        objective=pa.Estimate.exactly(total),
        metrics=targets,
        labels={name: pa.Label("service level", axis="period") for name in targets},
        history={"iterations": list(range(6)), "parameters": path},
        start={
            "values": dict.fromkeys(names, 12),
            "objective": pa.Estimate.exactly(12 * len(names)),
            "metrics": dict.fromkeys(targets, about(0.7, 0.01)),
            "note": "",
        },
        gain=pa.Estimate.exactly(12 * len(names) - total),
        constraints={f"{name} >= 0.8": {"value": value, **met} for name, value in targets.items()},
        runners_up=[{"values": swap, "difference": pa.Estimate.exactly(0), "feasible": None, "tied": True}],
        trade_off={},
        run={
            **FACTS,
            "method": "integer",
            "goal": "minimize",
            "objective": " + ".join(names),
            "whole": names,
        },
    )
