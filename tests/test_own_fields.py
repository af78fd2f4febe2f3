"""Fields of a user's own class: those that `check` computes, dicts, and types that a file cannot give."""

import enum

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import exp

import jaxpa as pa
from jaxpa.models import kinds

FINITE = {"replications": 4, "length": 4, "warmup": 0}


class Stateless(pa.Model):
    def init(self):
        return 0.0

    def step(self, state, draws):
        return state, self.outputs(draws)


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Declares a kind with these fields, and reads a file of it."""
    monkeypatch.setattr(kinds, "_declared", dict(kinds._declared))

    def load(text, types, **members):
        members = {"__annotations__": types, "outputs": lambda self, draws: {"y": 1.0}, **members}
        type("Own", (Stateless,), members, kind="own")
        (tmp_path / "own.toml").write_text(f'model = "own"\n{text}')
        return pa.load(tmp_path / "own.toml")

    return load


def slopes(result):
    return {name: slope.mean for name, slope in result.gradients["profit"].items()}


class Shop(Stateless):
    price: float
    cost: float
    _margin: float = 0.0

    def check(self):
        self._set("_margin", self.price * (1 - self.cost))

    def outputs(self, draws):
        return {"profit": 2 * self._margin}


class ShopWithData(Shop):
    _margin: np.ndarray = pa.kit.data(default=0.0)


class ShopWithMatrix(ShopWithData):
    def check(self):
        self._set("_margin", self.price * (1 - self.cost) * np.array([[3.0, 2.0], [0.0, 5.0]]))

    def outputs(self, draws):
        return {"profit": self._margin[0, 1]}


class ShopWithStructure(Shop):
    _margin: float = pa.static(default=0.0)


@pytest.mark.parametrize("kind", [Shop, ShopWithData, ShopWithMatrix, ShopWithStructure])
def test_a_gradient_follows_what_check_computes(kind):
    result = pa.estimate(kind(price=5.0, cost=0.25), **FINITE)
    assert slopes(result) == pytest.approx({"price": 1.5, "cost": -10})


def test_so_it_does_after_a_change_by_path():
    study = pa.Study(lambda values: Shop(price=values["p"], cost=0.25), {"p": pa.Parameter(5)})
    assert slopes(pa.estimate(study.set({"cost": 0.5}), **FINITE)) == pytest.approx({"p": 1})
    with pytest.raises(pa.InputError, match="check computes it"):
        study.set({"_margin": 1})


def test_a_check_that_only_tidies_may_use_plain_numbers():
    class Plain(Stateless):
        price: float

        def check(self):
            if self.price > 5:
                raise pa.InputError("price is too high")
            self._set("price", float(self.price))

        def outputs(self, draws):
            return {"profit": 2 * self.price}

    assert slopes(pa.estimate(Plain(price=5), **FINITE)) == {"price": 2}


class Tiers(Stateless):
    """The best price is 7 by the low tier's rule, but above 5 the high tier's holds, and there it is 9."""

    price: float
    _best: float = 7.0

    def check(self):
        if not pa.kit.traced(self.price):
            self._set("_best", 9.0 if self.price > 5 else 7.0)

    def outputs(self, draws):
        return {"cost": (self.price - self._best) ** 2}


class TiersInStructure(Tiers):
    _best: float = pa.static(default=7.0)


class TiersInData(Tiers):
    _best: np.ndarray = pa.kit.data(default=7.0)


class TiersTraced(Tiers):
    def check(self):
        self._set("_best", jnp.where(self.price > 5, 9.0, 7.0))


def best_price(subject, high=12):
    start = {"price": pa.Parameter(3.0, bounds=(1, high))}
    return pa.optimize(subject, parameters=start, minimize="cost", check=False, runs=2, batch=2, **FINITE)


@pytest.mark.parametrize(
    "subject",
    [
        TiersInStructure(price=3.0),
        pytest.param(Tiers(price=3.0), marks=pytest.mark.slow),
        pytest.param(TiersInData(price=3.0), marks=pytest.mark.slow),
        pytest.param(lambda price: TiersInStructure(price=price), marks=pytest.mark.slow),
    ],
)
def test_a_search_says_when_it_missed_an_if_in_check(subject):
    (warning,) = best_price(subject).warnings
    assert warning.code == "not_converged" and "gives _best" in warning.message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("subject", "high", "best"),
    [(TiersInStructure(price=3.0), 4, 4), (lambda price: TiersTraced(price=price), 12, 9)],
)
def test_but_not_when_it_missed_nothing(subject, high, best):
    found = best_price(subject, high)
    assert found.optimum["price"].mean == pytest.approx(best, rel=1e-3) and not found.warnings


def test_a_model_that_is_built_anew_in_the_program_cannot_miss_one_either():
    class Taxed(TiersInStructure):
        _tax: float = pa.static(default=0.0)

        def check(self):
            super().check()
            self._set("_tax", self.price / 10)

        def outputs(self, draws):
            return {"cost": self._best + self._tax}

    with pytest.raises(pa.InputError, match="gives _best"):
        pa.estimate(lambda price: Taxed(price=price), parameters={"price": 6.0}, **FINITE)
    below = pa.estimate(lambda price: Taxed(price=price), parameters={"price": 4.0}, **FINITE)
    assert below.metrics["cost"].mean == pytest.approx(7.4)


@pytest.mark.parametrize("run", [pa.estimate, pa.sample_paths])
def test_a_check_that_cannot_be_repeated_is_refused(run):
    class InPercent(Shop):
        def check(self):
            self._set("cost", self.cost / 100)

    with pytest.raises(pa.InputError, match="changes cost each time"):
        run(InPercent(price=5.0, cost=25.0))


@pytest.mark.parametrize("kind", [float, pa.Distribution])
def test_a_dict_keeps_the_order_of_its_file(load, kind):
    def ration(self, draws):
        left, served = 10.0, {}
        for name, amount in self.demand.items():
            served[name] = pa.earlier(left, draws.get(name, amount))
            left -= served[name]
        return served

    members = {"outputs": ration, "sources": lambda self: {} if kind is float else self.demand}
    result = pa.estimate(
        load("demand = { urgent = 8, normal = 7 }", {"demand": dict[str, kind]}, **members), **FINITE
    )
    assert {name: each.mean for name, each in result.metrics.items()} == {"urgent": 8, "normal": 2}
    assert result.gradients["normal"]["demand.urgent"].mean == -1


def test_without_a_kind_a_seed_keeps_its_draws_in_any_order():
    class Pair(Stateless):
        times: dict

        def sources(self):
            return self.times

        def outputs(self, draws):
            return {name: draws[name] for name in self.times}

    one, other = (
        pa.estimate(Pair(times={name: exp(1.0) for name in names}), method="none", **FINITE).metrics
        for names in ("az", "za")
    )
    assert one == other and one["a"] != one["z"]


class Valve(pa.Part):
    name: str = pa.static(default="")
    flow: float


class Pump(pa.Part):
    power: float


@pytest.mark.parametrize(
    ("kind", "text", "read"),
    [
        (pa.Gamma | pa.Weibull, "{ dist = 'weibull', shape = 1, scale = 2 }", pa.Weibull),
        (Valve | Pump, "{ power = 1 }", Pump),
        (pa.Distribution | Pump, "{ power = 1 }", Pump),
        (Pump | pa.Distribution, "{ dist = 'exponential', mean = 1 }", pa.Exponential),
        (tuple[Valve | Pump, ...], "[{ flow = 1 }, { power = 1 }]", tuple),
    ],
)
def test_a_union_of_tables_reads_the_member_that_is_written(load, kind, text, read):
    assert type(load(f"x = {text}", {"x": kind}).model.x) is read


@pytest.mark.parametrize(
    ("kind", "text", "members", "message"),
    [
        (enum.Enum("Rule", {"LIFO": "lifo"}), "'lifo'", {"x": pa.static()}, "declare a Literal"),
        (dict[int, float], "{ 1 = 5 }", {}, "keys are text"),
        (int, "2.5", {}, r"x: int = pa\.static\(\)"),
        (tuple[Valve, ...], "[{ name = 'a', flow = 1 }, { name = 'a', flow = 2 }]", {}, "name of its own"),
        (tuple[pa.Distribution, ...], "[1, 2]", {"outputs": lambda self, draws: draws["x"]}, "sources"),
        (float, "1", {"metric_labels": lambda self: ["y"]}, "metric_labels must return a dict"),
    ],
)
def test_what_cannot_work_is_explained(load, kind, text, members, message):
    with pytest.raises(pa.InputError, match=message):
        pa.estimate(load(f"x = {text}", {"x": kind}, **members), **FINITE)


def test_a_field_cannot_hide_a_method(load):
    with pytest.raises(pa.InputError, match="hides a method"):
        load("loads = 1", {"loads": float})


def test_an_inherited_load_is_named_as_such():
    class Faster(pa.Queue):
        def step(self, state, draws):
            return super().step(state, draws | {"service": draws["service"] / 2})

    with pytest.raises(pa.InputError, match="its own `loads`"):
        pa.estimate(Faster(arrivals=exp(2.0), service=exp(2.2)))
