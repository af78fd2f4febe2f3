"""Results of optimizations, made by hand, for the tests of what shows them."""

import jaxpa as pa

TARGET = "service_level >= 0.8"
FACTS = {"model": "Queue", "replications": 64, "length": 1000, "warmup": 100, "unit": "customers", "seed": 0}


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
