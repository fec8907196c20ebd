import warnings

import hypothesis
import pytest
import threadpoolctl

import dpgbem_fenicsx  # before all else, since it loads MPI in the right order

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _one_thread():
    """Two workers and the ranks that they start fill the cores already."""
    with threadpoolctl.threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def _coarse_meshes_are_meant():
    """Tests that expect this warning say so with pytest.warns."""
    warnings.simplefilter("ignore", dpgbem_fenicsx.AccuracyWarning)
