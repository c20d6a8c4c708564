"""The optimizers of *Bridging Spherical Black-Box Optimizers*, as evosax algorithms."""

from evosax.algorithms.base import EvolutionaryAlgorithm

from optimizers.adapol import AdaPol
from optimizers.cbo import CBO
from optimizers.ccbo import CCBO
from optimizers.ch import CH
from optimizers.cma import CMAES, SepCMAES
from optimizers.diffusion import DiffusionEvolution
from optimizers.es import ES
from optimizers.es_ovi import ESOVI
from optimizers.ovi import OVI
from optimizers.pcbo import PCBO
from optimizers.random_search import RandomSearch
from optimizers.schedpol import SchedPol

ALGORITHMS: dict[str, type[EvolutionaryAlgorithm]] = {
    "schedpol": SchedPol,
    "adapol": AdaPol,
    "ovi": OVI,
    "ccbo": CCBO,
    "es": ES,
    "es_ovi": ESOVI,
    "ch": CH,
    "cbo": CBO,
    "pcbo": PCBO,
    "diffusion": DiffusionEvolution,
    "cma_es": CMAES,
    "sep_cma_es": SepCMAES,
    "random": RandomSearch,
}

__all__ = [
    "ALGORITHMS",
    "CBO",
    "CCBO",
    "CH",
    "CMAES",
    "ES",
    "ESOVI",
    "OVI",
    "PCBO",
    "AdaPol",
    "DiffusionEvolution",
    "RandomSearch",
    "SchedPol",
    "SepCMAES",
]
