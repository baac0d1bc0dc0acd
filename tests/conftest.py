import collections
import os

os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import Phase, settings
from threadpoolctl import threadpool_limits

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)
settings.load_profile("seeded")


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
def solves(monkeypatch):
    """Count how often each stage is solved, by its name."""
    from attest._solve.stage import Stage

    counts, solve = collections.Counter(), Stage.solve

    def counted(stage, *args):
        counts[stage.name] += 1
        return solve(stage, *args)

    monkeypatch.setattr(Stage, "solve", counted)
    return counts
