"""What holds for a line however it is simulated: which metrics it has, and what its loads are."""

import itertools
import operator
from collections.abc import Collection
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax.nn import softmax

from ...core.arrays import Real
from ...core.inheritance import outdated
from ...core.labels import Label
from ...distributions.base import mean_of
from ...distributions.positive import all_exponential
from .. import rows
from ..base import tail_chance
from ..words import RATE, TIME, with_units
from .places import good_share

if TYPE_CHECKING:
    from .model import Line


def is_fed(line: "Line") -> bool:
    """Whether parts enter at times of their own, so that they have a sojourn."""
    return line.arrivals is not None or line.cards is not None


def finite_wips(line: "Line") -> list[bool]:
    """By station. Behind a first station that never starves, an unlimited buffer may fill for ever."""
    return [is_fed(line) or i == 0 or s.buffer is not None for i, s in enumerate(line.stations)]


def finite_waits(line: "Line") -> list[bool]:
    return [is_fed(line), *finite_wips(line)[1:]]


def shares(line: "Line") -> dict[str, str]:
    """Each share of a machine's time, and the output that holds it."""
    found = {"utilization": "busy", "blocked": "blocked", "starved": "starved"}
    return found | {"down": "down"} if any(s.repair is not None for s in line.stations) else found


def labels(metrics: Collection[str], closed: bool) -> dict[str, Label]:
    times = dict.fromkeys(["makespan", "sojourn_time", "waiting_time"], TIME)
    rates = dict.fromkeys(["throughput", "scrap_rate"], f"parts {RATE}")
    return with_units(metrics, "station", closed=closed, wip="parts", completed="parts", **times, **rates)


def improvements(line: "Line") -> dict[str, str]:
    """By path, the words for the inputs that a ranking moves the other way, as anyone would want them to go."""
    changes = {"time_to_failure": "longer between failures", "scrap": "less scrap"}
    return {
        f"stations.{s.name}.{key}": f"1% {words} at {s.name}"
        for s in line.stations
        for key, words in changes.items()
    }


def reaching(line: "Line") -> list[Real]:
    """The share of the parts let in that reach each station, and last the share that are good."""
    return list(itertools.accumulate(map(good_share, line.stations), operator.mul, initial=1.0))


def demands(line: "Line") -> list[Real]:
    """The machine time that a part let in takes at each station, on average."""
    return [share * s.mean_time() for share, s in zip(reaching(line), line.stations, strict=False)]


def least_gaps(line: "Line", work: list[Real]) -> list[Real]:
    """The mean gap between parts that each station, the cards and the arrivals allow, with that `work` at each."""
    _, servers, cards = line._counts()
    gaps = [time / count for time, count in zip(work, rows.listed(servers), strict=True)]
    gaps += [] if cards is None else [sum(work) / cards]
    return gaps if line.arrivals is None else [*gaps, mean_of(line.arrivals)]


def _longest_gap(line: "Line", head: int) -> Real | None:
    """An upper bound on the mean gap between the parts that the first `head` stations let in, if one is known."""
    arrivals, first = line.arrivals, line.stations[0]
    assert arrivals is not None
    if any(s.failures == "clock" for s in line.stations[:head]):
        return None
    gap, work = mean_of(arrivals), sum(demands(line)[:head])
    if not all_exponential(arrivals):
        # Until they are empty some machine is at work, and then Lorden's inequality bounds the wait for a part.
        return None if outdated(arrivals, "variance") else work + gap + arrivals.variance() / gap
    if head > 1:
        return work + gap
    # M/M/c/K, or for other times Erlang's loss system, which lets in no more than one with waiting places.
    places = first.servers + (
        first.buffer or 0 if first.repair is None and all_exponential(first.service) else 0
    )
    ratios = jnp.log(work / gap / jnp.minimum(jnp.arange(1.0, places + 1), first.servers) + 1e-30)
    return gap / (1 - softmax(jnp.append(0.0, jnp.cumsum(ratios)))[-1])


def loads(line: "Line") -> dict[str, Real]:
    """A load that cannot be known is given by a lower bound, so that no stable line is refused."""
    if line.arrivals is None:
        return {}
    # Stations before the first unlimited buffer turn parts away, and so are never overloaded.
    head = next((i for i, s in enumerate(line.stations) if s.buffer is None), None)
    if head is None or (head and line.cards is not None):
        return {}
    if (gap := _longest_gap(line, head) if head else mean_of(line.arrivals)) is None:
        return {}
    work = demands(line)
    pairs = list(zip(line.stations, work, strict=True))[head:]
    found: dict[str, Real] = {f"station {s.name!r}": jnp.divide(time, s.servers * gap) for s, time in pairs}
    if line.cards is not None:  # by Little's law, even if no part ever waited
        found[f"the loop, with too few cards ({line.cards}),"] = jnp.divide(sum(work), line.cards * gap)
    return found


def bounded(line: "Line") -> bool:
    limited = [station.buffer is not None for station in line.stations]
    return line.arrivals is None or (limited[0] and (line.cards is not None or all(limited)))


def rare_chances(line: "Line") -> dict[str, float]:
    """For each part let in."""
    found = {
        f"a long stop at {s.name!r}": float(share) * tail_chance(*s.tail_moments())
        for share, s in zip(reaching(line), line.stations, strict=False)
    }
    for share, s in zip(reaching(line), line.stations, strict=False):
        if s.scrap is not None:
            found[f"scrap at {s.name!r}"] = float(share * s.scrap)
    if line.arrivals is not None:
        found["a long draw of arrivals"] = tail_chance(*line.arrivals.tail_moments())
    return found


def true_zeros(line: "Line") -> set[str]:
    stations, found = line.stations, set[str]()
    for i, (station, following) in enumerate(itertools.zip_longest(stations, stations[1:])):
        if following is None or following.buffer is None:
            unblocked = True
        else:
            unblocked = line.cards is not None and line.cards <= following.buffer + following.servers
        if unblocked:
            found.add(f"blocked.{station.name}")
        if not station.failure_probability and station.time_to_failure is None:
            found.add(f"down.{station.name}")
        # Under blocking before service, a part may wait on its machine for a place ahead.
        enough = line.cards is not None and line.cards <= station.servers and (i or line.arrivals is None)
        if (station.buffer == 0 or enough) and (line.blocking == "after" or unblocked or i == 0):
            found.add(f"waiting_time.{station.name}")
    if not any(station.scrap for station in stations):
        found.add("scrap_rate")
    if not is_fed(line):
        found.add(f"starved.{stations[0].name}")
    return found
