"""The top-level namespace holds the general parts."""

import re

import plasticity_jax as pj


def test_all_has_every_name_once():
    assert sorted(pj.__all__) == dir(pj)


def test_no_name_belongs_to_one_paper():
    homes = [getattr(getattr(pj, name), "__module__", "") for name in pj.__all__]
    assert [home for home in homes if home.startswith("plasticity_jax.papers.")] == []


def test_the_package_docstring_names_only_what_exists():
    named = set(re.findall(r"`([A-Za-z]\w*)`", pj.__doc__))
    assert "simulate" in named and named <= set(pj.__all__)
