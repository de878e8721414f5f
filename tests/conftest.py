import math
import os
import shutil
import tempfile
from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
#: Each is long, or compiles a model that no other test shares. Only `make test-slow` runs them.
SLOW = (
    "test_it_runs_and_draws[2_",
    "test_it_runs_and_draws[3_",
    "test_it_runs_and_draws[4_",
    "test_it_runs_and_draws[6_",
    "test_each_family_with_activity[quasipoisson",
    "test_each_family_with_activity[binomial",
    "test_each_family_with_activity[gamma",
    "test_each_family_with_activity[gaussian",
    "test_intervals_of_the_step_variance_cover",
    "test_changing_activity_and_ties_are_no_movement",
    "test_two_derivatives_in_a_dispersion",
    "test_a_batch_has_the_fits_of_the_host_and_flags_a_bad_member[ukf",
    "test_football_teams_that_changed",
    "test_thousands_of_short_intervals",
    "test_the_intercept_takes_what_all_intervals_share",
    "test_averaged_samples_of_half_the_pairs",
    "test_draws_are_whole_paths[filtered",
    "test_two_derivatives_in_the_parameters[ukf",
    "test_several_starts_find_the_best",
    "test_the_noise_of_a_sample",
    "test_weakly_determined_variances",
    "test_every_route_finds_the_jump",
    "test_a_sampled_fit_recovers_a_rich_model",
    "test_a_large_network_is_forecast_without_a_visit_to_all_pairs",
    "test_a_smooth_walk_goes_on_in_its_direction",
    "test_a_loaded_fit_answers_all_that_the_original_did[rich_updated",
    "test_smooth_paths_in_a_batch_end_with_their_own_velocity",
    "test_the_fits_are_those_of_a_cpu_and_members_iterate_together[ekf",
    "test_the_program_lowers_for_cuda[ekf",
    "test_both_modes_are_placed[ukf",
    "test_the_rates_are_recovered[ukf-smooth",
    "test_members_of_the_default_model_are_padded_to_one_size",
    "test_a_batch_and_the_tiles_of_a_single_fit_are_sharded",
    "test_covariates_an_offset_a_mask_and_a_family[ekf",
    "test_two_derivatives_in_the_parameters[ekf",
    "test_a_filter_does_not_run_off_with_an_effect_that_the_map_can_mimic",
    "test_estimated_totals_are_near_the_sums_over_all_pairs",
    "test_ellipses_and_draws_allow_for_node_and_dyad_effects",
    "test_a_memory_that_reaches_the_span",
    "test_the_default_model[long_empty_stretches",
    "test_the_slope_allows_for_a_start_that_is_found_from_the_counts",
    "test_it_runs_and_draws[5_",
    "test_the_bound_of_a_directed_network",
    "test_starting_variances_a_hundredfold_apart",
    "test_a_batch_has_the_fits_of_the_host_and_flags_a_bad_member[ekf",
    "test_pairs_drawn_by_leverage_give_nearly_the_curvature_of_all[two-mode",
    "test_pairs_drawn_by_leverage_give_nearly_the_curvature_of_all[undirected",
    "test_a_study_lowers_for_a_gpu_with_no_callback[ukf",
    "test_a_known_reciprocity_effect[ekf",
    "test_a_new_node_joins_and_activity_is_carried_forward",
    "test_tiles_with_a_sampled_curvature_reach_the_maximum",
    "test_each_member_of_a_batch_gets_its_own_dimension",
    "test_the_patent_model_does_not_swell_under_a_filter",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.name.startswith(SLOW):
            item.add_marker(pytest.mark.slow)


def pytest_configure(config):
    """Compiling is most of a run's time, so all processes share what they compile.

    Unoptimised machine code takes under half as long to make, and runs fast enough on tiny
    networks. Set XLA_FLAGS, even to nothing, to test the optimised code.
    """
    config.addinivalue_line("markers", "slow: left out of `make test`")
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    os.environ.setdefault("MPLBACKEND", "agg")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="lsrem-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_programs():
    """Programs are released only between test files, because some tests count compilations."""
    from lsrem_jax.runtime.mappings import MAPPINGS

    MAPPINGS.next_count = 0.0
    MAPPINGS.make_room()
    MAPPINGS.next_count = math.inf


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data files, which is not part of the project."""
    folder = Path(os.environ.get("LSREM_DATA") or SHARED_DATA)
    if not folder.is_dir():
        pytest.skip("the real data files (LSREM_DATA, or ../shared/data) are absent")
    return folder


@pytest.fixture
def saved(tmp_path):
    """Writes text or bytes to a file and returns its path."""

    def save(contents, name="events.csv"):
        path = tmp_path / name
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return path

    return save
