"""Which terms the data support: the search, the tests of sets, and the test of spread."""
