import pytest
from hypothesis import settings

import robustsparse as rs

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def births():
    frame = rs.datasets.load("birthwt")
    return frame.assign(group=frame["race"].map({1: "white", 2: "black", 3: "other"}))
