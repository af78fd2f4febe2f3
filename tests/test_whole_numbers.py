"""Whole parameters in `optimize`, against enumeration on formulas and solved chains."""

import math

import pytest
from helpers import assert_near, codes, exp, line, mmm

import jaxpa as pa
from experiments import decisions
from jaxpa.core.expressions import Expression
from jaxpa.engine.waves import Waves

SMALL = {"replications": 256, "max_replications": 1024}


def whole(value, low=-math.inf, high=math.inf):
    return pa.Parameter(value, (low, high), integer=True)


def counts(best):
    return tuple(each.mean for each in best.optimum.values())


def erlang_c(servers, work):
    """The chance of waiting."""
    full = work**servers / math.factorial(servers) * servers / (servers - work)
    return full / (full + sum(work**k / math.factorial(k) for k in range(servers)))


def wait(servers, rate=1 / 3):
    return erlang_c(servers, 1 / rate) / (servers * rate - 1)


def desk(servers, rate=1 / 3):
    return pa.Queue(arrivals=exp(1.0), service=pa.Exponential(rate=rate), servers=servers)


def fewest(target, start=7, high=8, **options):
    parameters = {"servers": whole(start, 1, high)}
    return pa.optimize(
        desk, parameters=parameters, minimize="servers", constraints=[target], **SMALL | options
    )


def test_the_fewest_servers_from_an_unstable_start_on_one_program(compilations):
    assert wait(6) < 0.2 < wait(5)
    best = fewest("waiting_time <= 0.2", start=1)
    assert (counts(best), codes(best), best.gain) == ((6,), [], None)
    assert_near(best.constraints["waiting_time <= 0.2"].value, wait(6), cap=0.02)
    assert {(each.at["servers"], each.feasible, each.tied) for each in best.runners_up} >= {
        (5, False, False),
        (7, True, False),
    }
    curve = {each.objective: each.value for each in best.trade_off["waiting_time <= 0.2"]}
    assert curve[5] == pytest.approx(wait(5), rel=0.1)
    before = compilations()
    assert counts(fewest("waiting_time <= 0.02", start=2)) == (8,)
    assert compilations() - before <= 2  # the goals, for the search and for the assessment


def test_a_target_out_of_reach_gives_the_nearest():
    best = fewest("waiting_time <= 0.001")
    assert (counts(best), codes(best)) == ((8,), ["infeasible"])
    assert not best.constraints["waiting_time <= 0.001"].met


def test_a_candidate_on_the_limit_is_not_passed_in_silence():
    best = fewest(f"waiting_time <= {wait(5)}")
    assert (counts(best), codes(best)) == ((6,), ["too_close"])
    assert (best.runners_up[0].at, best.runners_up[0].feasible) == ({"servers": 5}, None)


def test_a_count_is_named_by_its_path_and_weighed_against_a_cost():
    costs = {servers: 8 * wait(servers) + servers for servers in range(4, 9)}
    keywords = {"parameters": {"servers": whole(8, 1, 8)}, "minimize": "8 * waiting_time + servers"}
    best = pa.optimize(desk(8), **keywords, **SMALL)
    assert counts(best) == (min(costs, key=costs.get),)
    assert_near(best.gain, costs[8] - min(costs.values()), cap=0.02)
    (rival,) = (each for each in best.runners_up if each.at == {"servers": 7})
    assert_near(rival.difference, costs[7] - min(costs.values()), cap=0.05)


def test_a_search_resumes_from_its_checkpoint(tmp_path, monkeypatch):
    first = fewest("waiting_time <= 0.2", checkpoint=tmp_path)
    monkeypatch.setattr(Waves, "advance", lambda *_: pytest.fail("it simulated again"))
    again = fewest("waiting_time <= 0.2", checkpoint=tmp_path)
    assert (again.optimum, again.runners_up, again.gain) == (first.optimum, first.runners_up, first.gain)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [decisions.buffers, decisions.short_day])
def test_known_optima(problem):
    decision = problem()
    best = pa.optimize(**decision.keywords, replications=256)
    assert (counts(best), codes(best)) == (tuple(decision.optimum.values()), [])


@pytest.mark.slow
def test_mirror_images_cannot_be_told_apart():
    def build(first, second):
        return line([exp(1.0)] * 3, [first, second])

    parameters = {"first": whole(3, 0, 3), "second": whole(0, 0, 3)}
    best = pa.optimize(
        build, parameters=parameters, maximize="throughput", constraints=["first + second == 3"], **SMALL
    )
    assert (sorted(counts(best)), codes(best)) == ([1, 2], ["too_close"])
    assert [sorted(each.at.values()) for each in best.runners_up if each.tied] == [[1, 2]]


@pytest.mark.slow
def test_a_quantile_sets_the_staff():
    def p90(servers):
        return math.log(erlang_c(servers, 3) / 0.1) / (servers / 3 - 1)

    assert p90(5) < 2 < p90(4)
    assert counts(fewest("waiting_time.p90 <= 2", length=2000)) == (5,)


@pytest.mark.slow
def test_whole_and_real_parameters_together():
    from scipy.optimize import brentq

    rates = {n: brentq(lambda rate, n=n: wait(n, rate) - 0.5, 1.001 / n, 9) for n in range(1, 9)}
    costs = {n: n + 12 * rate for n, rate in rates.items()}
    servers = min(costs, key=costs.get)
    best = pa.optimize(
        desk,
        parameters={"servers": whole(1, 1, 8), "rate": pa.Parameter(0.5, (0.1, 4))},
        minimize="servers + 12 * rate",
        constraints=["waiting_time <= 0.5"],
    )
    assert best.optimum["servers"].mean == servers
    assert_near(best.optimum["rate"], rates[servers], cap=0.005)
    rival = best.runners_up[0]
    assert rival.difference.mean == pytest.approx(costs[rival.at["servers"]] - costs[servers], abs=0.04)


@pytest.mark.slow
def test_a_buffer_that_blocks_too_much_is_no_optimum():
    """Two equal machines pass (b + 2) / (b + 3) parts at the most, though each has a load of only 0.72."""
    best = pa.optimize(
        lambda places: line([exp(1.0)] * 2, places, arrivals=exp(1 / 0.72)),
        parameters={"places": whole(0, 0, 6)},
        minimize="places",
        constraints=["throughput >= 0.5"],
        **SMALL,
    )
    assert (counts(best), codes(best)) == ((1,), [])


def load(tmp_path, parameter, keys='servers = "n"'):
    text = f'model = "queue"\narrivals = 2\nservice = 1\n{keys}\n[parameters]\nn = {{ {parameter} }}'
    (tmp_path / "model.toml").write_text(text)
    return pa.load(tmp_path / "model.toml")


def test_a_whole_parameter_has_no_gradient_and_stays_whole(tmp_path):
    study = load(tmp_path, "value = 2, bounds = [1, 4], integer = true")
    assert study.parameters == {"n": whole(2, 1, 4)}
    assert (study.point().names, study.set({"n": 3.0}).model.servers) == ([], 3)
    with pytest.raises(pa.InputError, match=r"n: value = 2\.5 is no whole number"):
        study.set({"n": 2.5})


@pytest.mark.parametrize(
    ("parameter", "message"),
    [
        ("value = 2.5, integer = true", "is no whole number"),
        ("value = 2, bounds = [2.2, 2.8], integer = true", "hold no whole number"),
        ("value = 2, bounds = [3, 1], integer = true", "low above high"),
        ('value = 2, integer = "yes"', "integer"),
    ],
)
def test_bad_whole_parameters_are_refused(tmp_path, parameter, message):
    with pytest.raises(pa.InputError, match=f"parameters: n: .*{message}"):
        load(tmp_path, parameter)


def breaking(n):
    return pa.Line(stations=[pa.Station(name="a", service=1, failure_probability=n, repair=2)])


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        (breaking, {}, "sets stations.a.failure_probability, a chance"),
        (lambda n: mmm(0.5, 1)._with(servers=1 + n / 2), {}, "takes no whole number next to 0"),
        (lambda n: desk(4), {}, "nothing depends on it"),
        (lambda n: desk(1 + n), {}, "unstable within these bounds"),
        (lambda n: desk(4 + n), {"constraints": ["waiting_time == 1"]}, "cannot meet .* exactly"),
        (lambda n: desk(4 + n), {"method": "spsa"}, "method belongs to the search over real"),
    ],
)
def test_whole_numbers_without_a_meaning_are_refused(model, keywords, message):
    with pytest.raises(pa.InputError, match=message):
        pa.optimize(model, parameters={"n": whole(0, 0, 2)}, maximize="throughput", **keywords)


def test_a_period_is_named_by_its_number_or_time():
    found = Expression('service_level.2 + wip.07:30 - 1.5e0 * waiting_time.3.p99.9 + wip["a.1"]')
    assert found.names == ["service_level.2", "wip.07:30", "waiting_time.3.p99.9", "wip.a.1"]
