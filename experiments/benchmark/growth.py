"""How the time to compile grows with the arcs of a graph and the classes of a network."""

import random

_FAMILIES = (
    'dist = "triangular", low = {low}, mode = {mean}, high = {high}',
    'dist = "exponential", mean = {mean}',
    'dist = "uniform", low = {low}, high = {high}',
    'dist = "lognormal", mean = {mean}, sd = 1',
)


def _arcs(count: int, families: int) -> list[str]:
    """Each node follows one of the four before it, and as many arcs again skip ahead by up to four."""
    chance, nodes = random.Random(count), count // 2 + 1
    ends = [(max(node - 1 - int(4 * chance.random()), 0), node) for node in range(1, nodes)]
    while len(ends) < count:
        source = int((nodes - 1) * chance.random())
        ends.append((source, min(source + 1 + int(4 * chance.random()), nodes - 1)))
    arcs = []
    for i, (source, target) in enumerate(ends):
        mean = 3 + int(7 * chance.random())
        time = _FAMILIES[i % families].format(low=mean - 2, mean=mean, high=mean + 4)
        arcs.append(f'name = "a{i}", from = "n{source}", to = "n{target}", time = {{ {time} }}')
    return arcs


def _graph_file(arcs: list[str]) -> str:
    return 'model = "event_graph"\n\narcs = [\n' + "".join(f"  {{ {arc} }},\n" for arc in arcs) + "]\n"


def project_file(activities: int, families: int = 1) -> str:
    """Like the example `project`: triangular times, or up to four families in turn, and a gradient in every input."""
    return _graph_file(_arcs(activities, families))


def cyclic_file(arcs: int, families: int = 4) -> str:
    """A project that is repeated, with two in progress at a time."""
    back = f'name = "again", from = "n{(arcs - 1) // 2}", to = "n0", time = 1, tokens = 2'
    return _graph_file([*_arcs(arcs - 1, families), back])


def network_file(classes: int) -> str:
    """A re-entrant line that visits its stations in turn, each about twice. No load is above a half."""
    stations = (classes + 1) // 2
    tables = []
    for i in range(classes):
        lines = ["[[classes]]", f'name = "c{i}"', f'station = "s{i % stations}"']
        lines.append(f'service = {{ dist = "exponential", rate = {4 + i % 3} }}')
        if i == 0:
            lines.append('arrivals = { dist = "exponential", rate = 1 }')
        if i + 1 < classes:
            lines.append(f'next = "c{i + 1}"')
        tables.append("\n".join(lines))
    return 'model = "network"\npolicy = "lbfs"\n\n' + "\n\n".join(tables) + "\n"
