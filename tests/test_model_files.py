import pytest

import jaxpa as pa
from jaxpa.core import tree
from jaxpa.files.model_file import examples

QUEUE = """model = "queue"  # café
servers = 2
arrivals = { dist = "exponential", rate = "3/13" }
service = { dist = "uniform", low = "theta / 2", high = "2*theta + sqrt(theta)" }
[parameters]
theta = 4
"""
TRACES = 'model = "queue"\narrivals = { dist = "trace", values = [1, 1, 1] }\n'
TRACES += 'service = { dist = "trace", values = [2, 2] }'
LINE = 'model = "line"\n[[stations]]\nname = "a"\nservice = 1\n[[stations]]\nname = "b"\nservice = 2\nbuffer = 1\n'


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "model.toml").write_bytes(text.encode(encoding))
        return pa.load(tmp_path / "model.toml")

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_expressions_in_any_encoding(load, encoding, end, x64):
    point = load(QUEUE.replace("\n", end), encoding).point()
    assert tree.inputs(point.model) == {"arrivals.rate": 3 / 13, "service.low": 2, "service.high": 10}
    assert point.tangents.tolist() == [[0, 0.5, 2.25]]


def test_without_parameters_every_input_is_one(load):
    assert list(load(LINE).parameters) == ["stations.a.service", "stations.b.service"]


def test_structure_can_be_set_by_path_or_by_a_parameter(load):
    assert load(LINE).set({"stations.b.buffer": 4.0, "blocking": "before"}).model.stations[1].buffer == 4
    study = load(QUEUE.replace("servers = 2", 'servers = "m"') + "m = 3")
    assert (list(study.parameters), study.set({"m": 5}).model.servers) == (["theta"], 5)


def test_a_trace_is_found_beside_the_model_file_and_runs_once(load, tmp_path):
    (tmp_path / "log.csv").write_text("at,took\n1,3\n2,3\n9,1\n")
    sources = 'arrivals = { dist = "trace", file = "log.csv", column = "at", timestamps = true }\n'
    sources += 'service = { dist = "trace", file = "log.csv", column = 2 }'
    result = pa.estimate(load(f'model = "queue"\n{sources}'))
    assert result.metrics["waiting_time"] == pa.Estimate.exactly(2 / 3)
    assert [slope.mean for slope in result.gradients["waiting_time"].values()] == pytest.approx([-1 / 3, 1])


@pytest.mark.parametrize("name", examples())
def test_every_example_loads(name):
    assert pa.load(name).parameters


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (QUEUE.replace('"3/13"', "-1"), "arrivals: rate = -1 must be above 0"),
        (QUEUE.replace('"3/13"', "nan"), "rate = nan must be a finite number"),
        (QUEUE.replace('"3/13"', "true"), "rate = True is not a number"),
        (QUEUE.replace('"3/13"', "[1]"), "not a number"),
        (QUEUE.replace("3/13", "3/0"), "no finite real value"),
        (QUEUE.replace("3/13", "9**9**9"), "no finite real value"),
        (QUEUE.replace("3/13", "2^3"), "not \\^"),
        (QUEUE.replace("3/13", "__import__('os').getcwd()"), "may hold only numbers"),
        (QUEUE.replace("3/13", "theta.__class__"), "unknown parameter"),
        (QUEUE.replace("3/13", "thet"), "did you mean 'theta'"),
        (QUEUE.replace("servers = 2", "servers = 0"), "servers = 0 must be at least 1"),
        (QUEUE.replace("servers = 2", "servers = 2.5"), "whole number"),
        (QUEUE.replace("servers = 2", "servers = 2\ncapacity = 1"), "capacity = 1 must be at least 2"),
        (QUEUE.replace("servers", "server"), "unknown key 'server'; did you mean 'servers'"),
        (QUEUE.replace("rate", "rat"), "arrivals: unknown key 'rat'"),
        (QUEUE.replace("uniform", "unifrom"), "did you mean 'uniform'"),
        (QUEUE.replace("theta / 2", "99"), "low = 99 must be below high = 10"),
        (QUEUE.replace("arrivals", "#"), "'arrivals' is missing"),
        (QUEUE.replace("= 4", "= { value = 4, bounds = [5, 1] }"), "low above high"),
        (QUEUE + "[run]\nlenght = 5", "did you mean 'length'"),
        (QUEUE + "[run]\nseed = -1", "seed = -1"),
        (QUEUE + '[objective]\nminimize = "makespan"', "unknown metric or parameter"),
        (QUEUE + "= 3", "not valid TOML"),
        (TRACES, "arrivals has 3 values, service has 2"),
        (TRACES.replace("values = [2, 2]", 'file = "gone.csv"'), "gone.csv: cannot read"),
        (LINE.replace('"b"', '"a"'), "'a' is used twice"),
        (LINE.replace("service = 1", "service = 1\nbuffer = 3"), "first station"),
        (LINE.replace("service = 2", "service = -2"), "stations: b: service: time = -2"),
        (LINE + "repair = 3", "both failure_probability and repair"),
        ("", "'model' is missing"),
    ],
    ids=lambda each: each if len(each) < 50 else "",
)
def test_bad_input_is_named_before_anything_compiles(load, compilations, text, message):
    before = compilations()
    with pytest.raises(pa.InputError, match=message):
        load(text)
    assert compilations() == before


def warnings_of(tmp_path, text, **options):
    (path := tmp_path / "model.toml").write_text(text)
    return pa.estimate(pa.load(path), **options).warnings


DESK = 'model = "queue"\narrivals = { dist = "exponential", mean = 2 }\nservice = "t"\n'


@pytest.mark.parametrize(
    ("more", "named"),
    [
        ("capacity = 9", "move it above [parameters]"),
        ("spare = 1", "'spare'"),
        ('servers = 3\n[objective]\nminimize = "sojourn_time + servers"', "'servers'"),
        ('price = 3\n[objective]\nminimize = "sojourn_time + price / t"', None),
    ],
)
def test_a_parameter_that_the_model_does_not_use(tmp_path, more, named):
    found = warnings_of(tmp_path, f"{DESK}[parameters]\nt = 1\n{more}", method="exact", parameters=["t"])
    assert [(w.code, named in w.message) for w in found] == [("unused_parameter", True)] * (named is not None)


@pytest.mark.parametrize(
    ("arcs", "named"),
    [
        ("begin>walls wals>end", "'walls'"),
        ("begin>walls begin>roof roof>end Walls>end", "'walls'"),
        ("begin>walls walls>end begin>roof roof>end roof>wlals", "'wlals'"),
        ("begin>walls roof>end", "2 parts"),
        ("begin>cut1 begin>cut2 cut1>end", None),
        ("begin>lineA begin>lineB lineA>end", None),
        ("north>join forth>join join>end", None),
    ],
)
def test_a_mistyped_node(arcs, named):
    ends = [arc.split(">") for arc in arcs.split()]
    graph = pa.EventGraph(arcs=[pa.Arc(source=source, target=target, time=1.0) for source, target in ends])
    found = graph.structure_warnings()
    assert [(w.code, named in w.message) for w in found] == [("disconnected", True)] * (named is not None)


def test_a_mistyped_name_reaches_the_result(tmp_path):
    graph = 'model = "event_graph"\narcs = [{from="a", to="built", time=3}, {from="biult", to="z", time=5}]'
    assert [w.code for w in warnings_of(tmp_path, graph, method="none")] == ["disconnected"]
    times = {"service": pa.Exponential(mean=0.2), "arrivals": pa.Exponential(mean=1)}
    classes = [
        pa.JobClass(name=name, station=station, **times) for name, station in (("a", "oven"), ("b", "Oven"))
    ]
    assert "two stations" in pa.Network(classes=classes).structure_warnings()[0].message


def test_a_count_that_may_be_a_word_takes_a_parameter_too(load):
    def mills(value, **changes):
        text = examples()["job_shop"].read_text().replace("servers = 2", f"servers = {value}")
        return (
            load(text.replace("[parameters]", "[parameters]\nm = 3")).set(changes).model.stations[0].servers
        )

    assert [mills('"infinite"'), mills('"m + 1"'), mills('"m"', m=5)] == ["infinite", 4, 5]
    with pytest.raises(pa.InputError, match=r"servers = 2\.5 must be a whole number"):
        mills(2.5)
    with pytest.raises(pa.InputError, match='a whole number, or "infinite"'):
        mills('"endless"')
