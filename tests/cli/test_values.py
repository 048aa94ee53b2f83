import pytest

from plasticity_jax.cli.values import assignments, grid
from plasticity_jax.core.module import Module, option, param
from plasticity_jax.support.errors import InputError


class Model(Module):
    tau: float = param(20.0, "ms")
    cap: float | None = param(None)
    size: int = option(3)
    flag: bool = option(False)
    bounds: str = option("hard", choices=("hard", "none"))


def test_values_take_the_type_of_their_parameter():
    words = ["tau=−2.5e1", "cap=none", "size=1e3", "flag=True", "bounds=none", "other=7"]
    found = assignments(words, Model())
    assert found == dict(tau=-25.0, cap=None, size=1000, flag=True, bounds="none", other=7)
    assert type(found["size"]) is int


def test_lists_and_ranges():
    found = grid(["tau=-1:-0.7:4", "size=2:8:4", "flag=true,false", "cap=0:1:2,5"], Model())
    assert found == dict(
        tau=[-1.0, -0.9, -0.8, -0.7], size=[2, 4, 6, 8], flag=[True, False], cap=[0, 1, 5]
    )
    assert all(type(size) is int for size in found["size"])
    assert grid(None) == {}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["tau"], "Expected name=value"),
        (["tau="], "Expected name=value"),
        (["tau=1", "tau=2"], "given twice"),
        (["tau=1,,2"], "empty entry"),
        (["tau=20ms"], "tau must be a number, got '20ms'"),
        (["tau=nan"], "must be a number"),
        (["tau=0:1"], "start:stop:count"),
        (["tau=0:1:0.1"], "whole number of points"),
        (["tau=0:1:1"], "needs a count from 2"),
        (["tau=0:1e999999999:3"], "finite ends"),
        (["flag=maybe"], "true or false"),
        (["bounds=hrad"], "Did you mean 'hard'"),
    ],
)
def test_mistakes(words, message):
    with pytest.raises(InputError, match=message):
        grid(words, Model())
