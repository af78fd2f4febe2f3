"""Generated model files, whole and damaged, through `load` alone."""

import contextlib
import copy
import datetime
import functools
import json
import math
import operator

import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from properties import seeded

import jaxpa as pa

MODELS = {
    "queue": pa.Queue, "line": pa.Line, "event_graph": pa.EventGraph, "network": pa.Network, "hedging": pa.Hedging,
}  # fmt: skip
PARTS = {"stations": pa.Station, "arcs": pa.Arc, "classes": pa.JobClass}
THETA = 2.5
EXPRESSIONS = {"theta": THETA, "2 * theta - 1": 4.0, "3/4": 0.75}
LOG = [3.0, 1.5, 4.25]


def table(optional=None, **required):
    """A strategy for a dict, in which a value that is no strategy stands for itself."""
    required = {key: v if isinstance(v, st.SearchStrategy) else st.just(v) for key, v in required.items()}
    return st.fixed_dictionaries(required, optional=optional)


def reals(low, high):
    return st.integers(math.ceil(low), high) | st.floats(low, high)


positive = reals(0.1, 10) | st.sampled_from(list(EXPRESSIONS))
larger = reals(11, 1000)
exponentials = table(dist="exponential", mean=positive) | table(dist="exponential", rate=positive)
times = st.one_of(
    positive,
    exponentials,
    table(dist="uniform", low=positive, high=larger),
    table(dist="triangular", low=positive, mode=10.5, high=larger),
    table({"shift": positive}, dist="pert", low=positive, mode=10.5, high=larger),
    table(dist="erlang", phases=st.integers(1, 5), mean=positive),
    table(dist=st.sampled_from(["gamma", "weibull", "pareto"]), shape=positive, scale=positive),
    table(dist="lognormal", mean=positive, sd=positive),
    table(dist="lognormal", mu=reals(-2, 2), sigma=positive),
    table({"low": positive, "high": larger}, dist="normal", mean=positive, sd=positive),
    table(
        dist="hyperexponential", probabilities=["3/4", 0.25], means=st.lists(positive, min_size=2, max_size=2)
    ),
    table(
        {"scale": positive},
        dist=st.sampled_from(["empirical", "trace"]),
        values=st.lists(reals(0.1, 10), min_size=len(LOG), max_size=len(LOG)),
    ),
    table({"column": st.just("time")}, dist=st.sampled_from(["empirical", "trace"]), file="log.csv"),
)
names = st.lists(
    st.sampled_from(["cut", "paint shop", "Säge", "检验", 'a "b" #2', "7"]),
    min_size=2,
    max_size=3,
    unique=True,
)


@st.composite
def lines(draw):
    stations = []
    for name in draw(names):
        station = draw(table({"buffer": st.integers(0, 9)} if stations else {}, name=name, service=times))
        stations.append(station | draw(table() | table(failure_probability=reals(0, 1), repair=times)))
    optional = {"arrivals": times, "blocking": st.sampled_from(["after", "before"])}
    return draw(table(optional, model="line", stations=stations))


@st.composite
def event_graphs(draw):
    nodes, arcs = draw(names), []
    for number in range(draw(st.integers(1, 3))):
        source, target = draw(st.sampled_from(nodes)), draw(st.sampled_from(nodes))
        arc = {"from": source, "to": target} | draw(table({"name": st.just(f"arc{number}")}, time=times))
        backwards = nodes.index(source) >= nodes.index(target)  # so every cycle has a token
        arcs.append(
            arc | draw(table(tokens=st.integers(1, 3)) if backwards else table({"tokens": st.just(0)}))
        )
    return {"model": "event_graph", "arcs": arcs}


@st.composite
def networks(draw):
    order, classes = draw(names), []
    for i, name in enumerate(order):
        routes = st.dictionaries(st.sampled_from(order), st.floats(0, 0.3), min_size=1)
        optional = {"next": st.one_of(routes, *map(st.just, order[i + 1 :])), "arrivals": exponentials}
        classes.append(draw(table(optional, name=name, station=st.sampled_from("AB"), service=exponentials)))
    classes[0]["arrivals"] = draw(exponentials)
    optional = {
        "policy": st.sampled_from(["lbfs", "fbfs"]) | st.permutations(order),
        "preemptive": st.booleans(),
    }
    return draw(table(optional, model="network", classes=classes))


queues = table(
    {"servers": st.integers(1, 5), "capacity": st.integers(5, 20), "wait_limit": positive},
    model="queue", arrivals=times, service=times,
)  # fmt: skip
hedgings = table(
    {"switch_time": positive},
    model="hedging", up=times, down=times, max_rate=larger, demand=positive, holding_cost=positive,
    backlog_cost=positive, hedging_point=reals(-5, 5),
)  # fmt: skip
RUN = {
    "replications": 64, "length": 100, "warmup": 10, "seed": 3, "precision": 0.01, "max_replications": 128,
    "max_warmup": 1000, "sampling": "sobol", "control_variates": False, "dtype": "float64",
}  # fmt: skip
studies = table(
    {
        "objective": table({"constraints": st.just(["theta <= 9"])}, minimize="1 / theta"),
        "run": st.sampled_from(list(RUN)).map(lambda key: {key: RUN[key]}),
    },
    parameters=table(theta=st.just(THETA) | table({"bounds": st.just([1, math.inf])}, value=THETA)),
)
documents = st.builds(operator.or_, queues | lines() | event_graphs() | networks() | hedgings, studies)


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{toml(key)} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)


def write(document):
    return "".join(f"{toml(key)} = {toml(value)}\n" for key, value in document.items())


def build(value, kind=None):
    """What a user would write in Python for this piece of a file."""
    if isinstance(value, list):
        return [build(item, kind) for item in value]
    if not isinstance(value, dict):
        return EXPRESSIONS.get(value, value)
    renamed = {"from": "source", "to": "target"}
    fields = {renamed.get(key, key): build(item, PARTS.get(key)) for key, item in value.items()}
    if "dist" in fields:
        kind = getattr(pa, fields.pop("dist").title())
    if fields.pop("file", None):
        return kind(values=LOG)
    return kind(**fields) if kind else fields


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    (folder / "log.csv").write_text("\n".join(map(str, ["time", *LOG])))

    def load(text, encoding="utf-8"):
        (folder / "model.toml").write_text(text, encoding)
        return pa.load(folder / "model.toml")

    return load


def assert_same(model, expected):
    assert jax.tree.structure(model) == jax.tree.structure(expected)
    jax.tree.map(np.testing.assert_array_equal, model, expected)


@seeded(120)
@given(times)
def test_a_distribution_loads_as_the_one_built_in_python(load, time):
    study = load(write({"model": "queue", "arrivals": 2, "service": time, "parameters": {"theta": THETA}}))
    assert_same(study.model, pa.Queue(arrivals=2, service=build(time)))


@seeded(50)
@given(documents, st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]))
def test_a_file_loads_as_the_model_built_in_python(load, document, encoding):
    study = load(write(document), encoding)
    fields = {key: document[key] for key in document.keys() - {"model", "parameters", "objective", "run"}}
    expected = build(fields, MODELS[document["model"]])
    assert_same(study.model, expected)
    theta, objective = document["parameters"]["theta"], document.get("objective", {})
    assert study.parameters == {"theta": pa.Parameter(**theta) if theta != THETA else pa.Parameter(THETA)}
    assert study.minimize == objective.get("minimize")
    assert list(study.constraints) == objective.get("constraints", [])
    assert study.settings == document.get("run", {})


KEYS = [
    "extra", "", "model", "dist", "name", "value", "values", "bounds", "file", "mean", "scale", "buffer", "next",
    "servers", "maximize", "constraints", "column", "start", "timestamps", "unit", "where", "sheet", "encoding",
    "decimal", "date_order", "clock", "serial_dates", "fill_down", "check_totals", *RUN,
]  # fmt: skip
SCALARS = [
    True, False, 0, -1, 2, 0.5, 2**63, 10**400, 1e308, 5e-324, math.inf, -math.inf, math.nan, "", "text", "theta",
    "1/0", "\0", datetime.date(2026, 3, 29), datetime.time(8, 55), datetime.datetime(2026, 3, 29, 8, 55),
]  # fmt: skip
junk = st.sampled_from(SCALARS) | st.recursive(
    st.sampled_from(SCALARS),
    lambda items: st.lists(items, max_size=3) | st.dictionaries(st.sampled_from(KEYS), items, max_size=2),
    max_leaves=4,
)


def places(value, path=()):
    """The path to every value in a document."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield (*path, key)
            yield from places(value[key], (*path, key))


@st.composite
def damaged_files(draw):
    document = copy.deepcopy(draw(documents))
    for _ in range(draw(st.integers(1, 2))):
        *path, key = draw(st.sampled_from(list(places(document))))
        owner = functools.reduce(operator.getitem, path, document)
        damage = draw(st.sampled_from(["replace", "replace", "wrap", "remove", "add"]))
        if damage == "remove":
            del owner[key]
        elif damage == "wrap":
            owner[key] = [owner[key]]
        elif damage == "replace":
            owner[key] = copy.deepcopy(draw(junk))
        elif isinstance(owner, dict):
            owner[draw(st.sampled_from(KEYS))] = copy.deepcopy(draw(junk))
        else:
            owner.append(copy.deepcopy(draw(junk)))
    return write(document)


@seeded(150)
@given(damaged_files())
@example('model = "queue"\narrivals = 2\nservice = { dist = "trace", values = [1, [1]] }')
@example(f'model = "queue"\narrivals = 2\nservice = {"9" * 5000}')
def test_a_damaged_file_loads_or_gives_an_input_error(load, text):
    with contextlib.suppress(pa.InputError):
        assert isinstance(load(text), pa.Study)
