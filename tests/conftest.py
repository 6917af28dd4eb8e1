import matplotlib
import pytest
from hypothesis import settings
from matplotlib import pyplot

import robustsparse as rs

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def births():
    frame = rs.datasets.load("birthwt")
    return frame.assign(group=frame["race"].map({1: "white", 2: "black", 3: "other"}))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")
