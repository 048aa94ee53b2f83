import jax
import numpy as np
import pytest

from plasticity_jax.papers.bimodal_memory.parts.correlation import template_correlation
from plasticity_jax.support.errors import InputError

pytestmark = pytest.mark.usefixtures("unoptimised")

RASTERS = np.random.default_rng(0).random((2, 3, 20, 7)) < 0.3


@pytest.mark.parametrize("function", [template_correlation, jax.jit(template_correlation)])
def test_it_is_pearsons_r_and_0_for_a_constant(function):
    responses, templates = RASTERS.astype(float), RASTERS[0].astype(float)
    expected = np.corrcoef(responses.reshape(6, -1))[:, :3].reshape(2, 3, 3)
    responses[1, 2], templates[1] = 0.1, 0.0
    expected[1, 2], expected[..., 1] = 0, 0
    np.testing.assert_allclose(function(responses, templates), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("responses", "templates", "message"),
    [
        (RASTERS.swapaxes(2, 3), RASTERS[0], "shape"),
        ([1, 2], [1, 2], "shape"),
        ([1, np.nan], [[1, 2]], "responses hold NaN"),
    ],
)
def test_bad_input_is_refused(responses, templates, message):
    with pytest.raises(InputError, match=message):
        template_correlation(responses, templates)
