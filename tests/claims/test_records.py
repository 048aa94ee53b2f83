import json

import numpy as np
import pytest

from plasticity_jax.claims.records import Claim, Figure, Settings, Table, plain
from plasticity_jax.support.errors import InputError


def claim(**fields):
    return Claim(**dict(id="a", statement="s", criterion="c", measured=1, n=1) | fields)


@pytest.mark.parametrize(
    ("passed", "qualitative", "verdict"),
    [
        (np.True_, False, "reproduced"),
        (True, True, "reproduced"),
        (np.array(False), np.True_, "qualitative"),
        (False, False, "not_reproduced"),
    ],
)
def test_verdict_follows_from_the_tests(passed, qualitative, verdict):
    assert claim(passed=passed, qualitative=qualitative).verdict == verdict


@pytest.mark.parametrize("passed", [0.3, 1, "yes", None, np.array([True, False]), np.nan])
def test_only_one_boolean_can_pass_a_claim(passed):
    with pytest.raises(InputError, match="passed must be one boolean"):
        claim(passed=passed)


def test_numpy_values_become_strict_json():
    value = {np.int64(3): np.array([[1, np.nan], [np.inf, 0.5]], np.float32), "b": (np.True_,)}
    text = json.dumps(plain(value), allow_nan=False)
    assert json.loads(text) == {"3": [[1, None], [None, 0.5]], "b": [True]}


def test_seeds_are_fewer_when_quick_and_start_at_the_seed():
    assert Settings(seed=7).seeds(20).tolist() == list(range(7, 27))
    assert Settings(seed=7, quick=True).seeds(20).tolist() == [7, 8, 9, 10]
    assert Settings(quick=True).seeds(20, quick=1).tolist() == [0]
    assert Settings(quick=True).seeds(1).tolist() == [0]


def test_malformed_records_are_refused():
    with pytest.raises(InputError, match="Did you mean 'control'"):
        claim(passed=True, kind="controls")
    with pytest.raises(InputError, match="names a file"):
        Figure("../up", "", print, {})
    with pytest.raises(InputError, match="every row needs 2 cells"):
        Table("t", "", ["a", "b"], [[1]])
    with pytest.raises(InputError, match="seed must be"):
        Settings(seed=-1)


@pytest.mark.parametrize(
    ("fields", "standing"),
    [
        (dict(passed=True), "as_published"),
        (dict(passed=True, fitted=["tau"]), "with_fitted_values"),
        (dict(passed=False, qualitative=True, fitted=["tau"]), "partly"),
        (dict(passed=False), "not_reproduced"),
        (dict(passed=True, holds=np.False_), "not_reproduced"),
        (dict(passed=True, holds="partly"), "partly"),
        (dict(passed=False, holds=np.True_, fitted="tau"), "with_fitted_values"),
        (dict(passed=True, claimed=False), None),
        (dict(passed=True, kind="control"), None),
        (dict(passed=True, kind="extension"), None),
    ],
)
def test_standing_follows_from_the_run(fields, standing):
    assert claim(**fields).standing == standing


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (dict(holds="as_published"), "holds must be one boolean or 'partly'"),
        (dict(holds=1), "holds must be one boolean or 'partly'"),
        (dict(holds=True, kind="control"), "only for what the paper claims"),
        (dict(variant_of="a"), "another row's id"),
    ],
)
def test_a_standing_cannot_be_typed_in(fields, message):
    with pytest.raises(InputError, match=message):
        claim(passed=True, **fields)
