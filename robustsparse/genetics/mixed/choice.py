"""The choice between the exact and the iterative mixed model, by their time and their memory.

The times are estimates for one thread. They are constants, not measurements of the machine at hand,
so that the same data get the same method wherever the memory suffices.
"""

from __future__ import annotations

from typing import NamedTuple

from ...memory import fits_in_memory
from .spectrum import LANCZOS_STEPS

# Seconds for each unit of work, with n people.
_SINGLE_PRODUCT = 2.2e-11  # a multiplication and addition, within a product of float32 matrices
_EIGENDECOMPOSITION = 1.7e-10  # times n³
_INVERSE = 3.0e-11  # times n³
_MATRIX_COPIES = 2.0e-8  # times n², for the copies that each inverse needs
_MARKER_PASS = 1.2e-9  # for each genotype, to multiply up to 16 vectors by the kinship
_MATRIX_PASS = 1.3e-9  # the same for each entry of a given matrix
_EXACT_TEST = 8.0e-9  # for each genotype and test, apart from the products with n × n matrices
_ITERATIVE_TEST = 3.0e-9  # for each genotype and test

_CG_STEPS = 7  # typical
_EXACT_PREMIUM = 1.3  # the exact method is worth this many times the iterative one's time
_CHEAP_SECONDS = 1.0  # and it is always worth this long
_SMALL_STUDY = 1000  # people; fewer may take as long as this many would

_MOST_RANK = 256
_LEAST_RANK = 16
_LOW_RANK_BYTES = 1 << 28  # for the eigenvectors of all the chromosomes together


class Workload(NamedTuple):
    """The size of a scan with a kinship.

    Attributes
    ----------
    people, variants
        The numbers that are tested.
    markers
        The number that make the kinship, or 0 if it is given as a matrix.
    kinships
        The number of kinships that the tests need: one for each chromosome that is left out.
    tests
        The number for each variant, over all the traits.
    slowdown
        The time of a pass over the markers, relative to a .bed file of only these people.
    """

    people: int
    variants: int
    markers: int
    kinships: int
    tests: int
    slowdown: float = 1.0

    def exact_seconds(self) -> float:
        """Estimate the time of a scan with an `ExactKinship`."""
        n = float(self.people)
        # The kinship is formed once whole and once by chromosome, each at half a product's cost.
        forming = _SINGLE_PRODUCT * n**2 * self.markers
        inverses = (self.kinships * self.tests + 1) * (_INVERSE * n**3 + _MATRIX_COPIES * n**2)
        # A test needs one product with an n × n matrix, and a spread's test three more.
        variant = 2.5 * _SINGLE_PRODUCT * n**2 + _EXACT_TEST * n
        return (
            forming + _EIGENDECOMPOSITION * n**3 + inverses + self.tests * self.variants * variant
        )

    def iterative_seconds(self) -> float:
        """Estimate the time of a scan with an `IterativeKinship`."""
        n = float(self.people)
        # Each test solves for its chromosomes and its calibration variants, 16 at a time.
        passes = self.tests * (LANCZOS_STEPS + _CG_STEPS * (2 + self.kinships / 16))
        testing = self.tests * self.variants * _ITERATIVE_TEST * n
        if self.markers:
            return passes * self.slowdown * _MARKER_PASS * n * self.markers + testing
        low_rank = self.tests * self.variants * 2 * _SINGLE_PRODUCT * n * _MOST_RANK
        return (passes + _MOST_RANK / 4) * _MATRIX_PASS * n**2 + testing + low_rank

    def exact_bytes(self) -> float:
        """Estimate the memory of an `ExactKinship`: its decomposition, and each test's matrices."""
        return (48.0 + 8.0 * self.tests) * self.people**2

    def rank(self) -> int:
        """Return how many eigenvectors an `IterativeKinship` may keep for each chromosome."""
        bytes_each = 4 * self.people * (self.kinships + 1)
        rank = min(_MOST_RANK, self.people // 2, max(_LOW_RANK_BYTES // bytes_each, _LEAST_RANK))
        while rank > _LEAST_RANK and not fits_in_memory(rank * bytes_each):
            rank //= 2
        return rank


def prefers_exact(work: Workload) -> bool:
    """Whether a scan should use the exact method: if it fits in memory and takes little longer."""
    alternative = work._replace(people=max(work.people, _SMALL_STUDY)).iterative_seconds()
    affordable = max(_EXACT_PREMIUM * alternative, _CHEAP_SECONDS)
    return work.exact_seconds() <= affordable and fits_in_memory(work.exact_bytes())
