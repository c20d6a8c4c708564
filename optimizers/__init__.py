"""The optimizers of *Bridging Spherical Black-Box Optimizers*, as evosax algorithms."""

from evosax.algorithms.base import EvolutionaryAlgorithm

from optimizers.adapol import AdaPol
from optimizers.ccbo import CCBO
from optimizers.ovi import OVI
from optimizers.schedpol import SchedPol

ALGORITHMS: dict[str, type[EvolutionaryAlgorithm]] = {
    "schedpol": SchedPol,
    "adapol": AdaPol,
    "ovi": OVI,
    "ccbo": CCBO,
}

__all__ = ["ALGORITHMS", "CCBO", "OVI", "AdaPol", "SchedPol"]
