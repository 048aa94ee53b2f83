import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest

import plasticity_jax as pj

matplotlib.use("Agg")

# Most of the suite's time is compilation. A cache serves later runs, and the processes of this one.
CACHE = Path(__file__).parents[1] / ".jax_cache" / jax.__version__
SETTINGS = dict(
    jax_platforms="cpu",  # For a GPU, set JAX_PLATFORMS=cuda,cpu.
    jax_compilation_cache_dir=str(CACHE),
    jax_persistent_cache_min_compile_time_secs=0.2,
)
for name, value in SETTINGS.items():
    if name.upper() not in os.environ:
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)

# Tracing makes many objects and few cycles, and each full collection walks all that JAX has cached.
gc.set_threshold(200_000, 20, 100)

PAPERS = [x.parent.name for x in Path(pj.__file__).parent.glob("papers/*/claims.py")]
# One case for each part of the event engine.
PARTS = (
    *("modulate", "clopath", "clopath in rows", "differential", "decay", "calcium", "own rule"),
    *("both delays", "dendritic delays", "voltages behind delays", "short term", "release", "nmda"),
    *("alpha", "alpha with delays", "alpha behind dendritic delays", "by neuron"),
)

# Each subset lists the beginnings of its tests' names.
SUBSETS = dict(
    quick=(
        "tests/core/test_errors.py",
        "tests/core/test_network.py",
        "tests/core/test_signals.py",
        "tests/core/test_engines.py::test_three_engines_agree",
        "tests/core/test_event.py::test_event_driven_and_equal_to_the_clock[modulate]",
        "tests/core/test_event.py::test_event_driven_and_equal_to_the_clock[both delays]",
        "tests/core/test_event.py::test_event_driven_and_equal_to_the_clock[clopath with",
        "tests/core/test_event.py::test_event_driven_and_equal_to_the_clock[decay]",
        "tests/core/test_right_values.py",
        "tests/manual/test_public_api.py",
        "tests/rules/test_cases.py",
        "tests/rules/test_peers.py",
    ),
    versions=(
        "tests/core/test_compiled_loop.py",
        "tests/core/test_precision.py",
        "tests/core/test_engines.py::test_three_engines_agree",
        "tests/core/test_engines.py::test_a_batch_on_shared_spikes",
        "tests/core/test_engines.py::test_gradient_through_an_event_driven_network",
        *(
            f"tests/core/test_event.py::test_event_driven_and_equal_to_the_clock[{x}]"
            for x in PARTS
        ),
        "tests/core/test_event.py::test_what_has_no_exact_form",
        "tests/core/test_accelerator.py::test_a_traced_run",
        "tests/sweeps/test_batching.py",
        "tests/sweeps/test_checkpoint.py",
        "tests/sweeps/test_files.py",
        "tests/sweeps/test_tune.py::test_one_parameter",
        "tests/sweeps/test_tune.py::test_a_narrow_valley",
        "tests/cli/test_frame.py",
        "tests/io/test_table.py",
        "tests/io/test_voltage.py",
        "tests/claims/test_reproduce.py",
        "tests/fitting/test_fit.py::test_an_optimiser_that_stands_still",
    ),
    # Long fits, gradients and studies. `reproduce --extensions` computes the studies too.
    slow=(
        *(f"tests/manual/test_notebooks.py::test_notebook[{name}]" for name in PAPERS),
        "tests/manual/test_notebooks.py::test_notebook[rule_search]",
        "tests/claims/test_networks.py::test_the_claim_holds",
        "tests/core/test_surrogate.py::test_the_slope_of_each_neurons_rate",
        "tests/core/test_surrogate.py::test_descent_reaches_a_target_rate",
        "tests/dendrites/test_studies.py::test_a_reward_shares_the_pulled_branchs_budget",
        "tests/dendrites/test_cells.py::test_induce_has_a_gradient_in_a_channel",
        "tests/papers/test_clique_bars.py::test_learning_reproduces_with_the_ceiling",
        "tests/papers/test_clique_bars.py::test_no_claim_about_learning_bars_is_met",
        "tests/rules/test_neurons.py::test_sweep_over_lag_and_distance",
        "tests/rules/test_polynomial.py::test_tune_finds_an_inhibitory_rule",
        "tests/dendrites/test_cells.py::test_fit_finds_a_rate_through_the_cell",
        "tests/dendrites/test_cells.py::test_the_window_over_distance_and_dt",
        "tests/fitting/test_published.py::test_calcium_rule_on_the_real_bursts",
        "tests/fitting/test_verification.py::test_a_gain_is_found_from_0",
        "tests/fitting/test_verification.py::test_the_time_constant_of_a_periodic_update",
        "tests/papers/test_batches.py::test_a_batch_equals_a_loop",
        "tests/papers/test_stimulus_response.py::test_quick_claims[feedback",
        "tests/papers/test_stimulus_response.py::test_quick_claims[practice",
        "tests/papers/test_stimulus_response.py::test_quick_claims[redundancy",
        "tests/dendrites/test_studies.py::test_quick_claims",
        "tests/papers/test_stimulus_response.py::test_the_papers_proposals",
        "tests/papers/test_clique_bars.py::test_the_authors_values_give_runs_like",
        "tests/papers/test_clique_bars.py::test_sixteen_cliques_hop",
        "tests/rules/test_workloads.py::test_rule_network_lives",
        "tests/rules/test_workloads.py::test_assemblies_strengthen",
    ),
)


def pytest_collection_modifyitems(items):
    for item in items:
        for marker, names in SUBSETS.items():
            if item.nodeid.startswith(names):
                item.add_marker(marker)


@pytest.fixture
def unoptimised():
    """For many tiny runs, which take far longer to optimise than to run."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def float32():
    with pj.using_precision("float32"):
        yield


@pytest.fixture
def compilations():
    """The names of the functions that XLA compiles while the test runs."""
    names = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(details.get("fun_name", ""))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
