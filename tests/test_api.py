import dataclasses
import inspect

import pytest
from helpers import ROOT

import jaxpa as pa
from jaxpa.analysis.settings import Settings

PUBLIC = """
Arc Distribution Empirical Erlang Estimate Event EventGraph Exponential Gamma Hedging Hyperexponential InputError
JobClass Line Lognormal MarkovChain Model Network Normal Parameter Pareto Queue Ratio Result Station Study Trace
Triangular Uniform Weibull compare connect critical_path earlier estimate fit later load local_expression
makespan_curve maxplus_product optimize plot polyak_ruppert potentials project read_json read_log robbins_monro
sample_paths simulate state_matrices static sweep uniforms value_and_gradient write_report
"""


def test_the_public_names_are_pinned():
    assert sorted(pa.__all__) == PUBLIC.split() == sorted(pa._HOME)


@pytest.mark.parametrize("name", pa.__all__)
def test_each_has_a_docstring_and_is_in_the_reference(name):
    thing = getattr(pa, name)
    assert callable(thing) and thing.__doc__ and not thing.__doc__.startswith(f"{name}(")
    assert f"`{name}`" in (ROOT / "docs" / "api.md").read_text()


def test_every_option_is_documented():
    assert all(f"{field.name}:" in inspect.getdoc(Settings) for field in dataclasses.fields(Settings))
    assert all(
        f"`{field.name}`" in (ROOT / "docs" / "commands.md").read_text()
        for field in dataclasses.fields(Settings)
    )
