import collections
import gc
import os

os.environ.setdefault("MPLBACKEND", "Agg")
# These reach what `one_thread` cannot: subprocesses, and libraries that are loaded later.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import Phase, settings
from threadpoolctl import threadpool_limits

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """What has been imported stays to the end, so the garbage collector need not walk it again."""
    gc.freeze()
    gc.set_threshold(20_000)  # a fit makes many small objects, and frees them itself


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """Tests run in parallel on small matrices, where more threads only get in the way."""
    import sklearn.ensemble  # noqa: F401  (loads the OpenMP library, so that it is limited too)

    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def few_refits(monkeypatch):
    """Have the default jackknife refit its 3 most important units, and not 30.

    It takes the same steps in a fraction of the time. This is for tests of identities and of
    wording, and not for those of the size of a standard error. Worker processes do not see it.
    """
    monkeypatch.setattr("attest._inference.jackknife.REFITS", 3)


@pytest.fixture
def solves(monkeypatch):
    """Count how often each stage is solved, by its name."""
    from attest._solve.stage import Stage

    counts, solve = collections.Counter(), Stage.solve

    def counted(stage, *args):
        counts[stage.name] += 1
        return solve(stage, *args)

    monkeypatch.setattr(Stage, "solve", counted)
    return counts
