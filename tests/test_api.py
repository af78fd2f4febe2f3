import dataclasses
import doctest
import inspect
import re

import pytest
from helpers import ROOT

import jaxpa as pa
from jaxpa.analysis.settings import Settings

PUBLIC = """
Activity Arc Bernoulli Beta Comparison Discrete Distribution Empirical Erlang Estimate Event EventGraph Exponential
Fit Gamma GradientSearch Hedging Hyperexponential InputError JobClass Label Line Lognormal MarkovChain Model Network
Normal Optimum Options Parameter Pareto Part Period PeriodFit Pert Plot Poisson Project Queue Ratio Result SPSA
SingleRun Station Study Sweep Trace Triangular Uniform Weibull Workstation compare connect critical_path earlier
estimate fit fit_periods kit later load local_expression makespan_curve maxplus_product optimize plot polyak_ruppert
potentials project read_arrivals read_json read_log robbins_monro sample_paths simulate state_matrices static sweep
uniforms value_and_gradient write_report
"""


def members(module, prefix):
    """The public functions and classes, those in a public module too."""
    for name in getattr(module, "__all__", ()):
        thing = getattr(module, name)
        if inspect.ismodule(thing):
            yield from members(thing, f"{prefix}{name}.")
        elif callable(thing):
            yield prefix + name, thing


THINGS = dict(members(pa, ""))
METHODS = {
    f"{name}.{attribute}": getattr(thing, attribute)
    for name, thing in THINGS.items()
    if inspect.isclass(thing)
    for attribute in dir(thing)
    if not attribute.startswith("_")
    and inspect.isroutine(method := getattr(thing, attribute))
    and (getattr(method, "__module__", None) or "").startswith("jaxpa")
}


def arguments(thing):
    if thing is pa.Options:
        return list(thing.__annotations__)
    if thing is pa.InputError:
        return []
    return [
        name for name in inspect.signature(thing).parameters if name != "self" and not name.startswith("_")
    ]


def described(text):
    """The names under Args."""
    section = text.partition("Args:\n")[2].partition("\n\n")[0]
    return re.findall(r"^    \**(\w+): \S", section, re.MULTILINE)


def test_the_public_names_are_pinned():
    assert sorted(pa.__all__) == PUBLIC.split() == sorted([*pa._HOME, "kit"])


@pytest.mark.parametrize("name", THINGS)
def test_help_has_every_argument_what_comes_back_and_an_example(name):
    thing = THINGS[name]
    text = inspect.cleandoc(thing.__doc__ or "")
    assert sorted(described(text)) == sorted(arguments(thing))
    if not inspect.isclass(thing) and inspect.signature(thing).return_annotation is not None:
        assert "\nReturns:\n" in text
    assert doctest.DocTestParser().get_examples(text)


def test_help_names_every_argument_of_a_method():
    omitted = {}
    for name, method in METHODS.items():
        text = inspect.getdoc(method) or ""
        missing = [
            each for each in arguments(method) if f"`{each}`" not in text and each not in described(text)
        ]
        if missing or not text:
            omitted[name] = missing
    assert omitted == {}


@pytest.mark.slow
@pytest.mark.parametrize("name", THINGS)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(THINGS[name].__doc__, {"pa": pa}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted and not outcome.failed


def test_each_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in [*pa.__all__, *pa.kit.__all__] if f"`{name}`" not in reference] == []


@pytest.mark.parametrize("function", [pa.estimate, pa.compare, pa.sweep, pa.optimize])
def test_options_are_keywords(function):
    options = [field.name for field in dataclasses.fields(Settings)]
    assert list(pa.Options.__annotations__) == options
    assert set(options) <= set(inspect.signature(function).parameters)
    assert all(f"`{name}`" in (ROOT / "docs" / "commands.md").read_text() for name in options)
