"""Ground states, spectra and dynamics of Bose–Einstein condensates, on NumPy, PyTorch and CuPy."""

from importlib import import_module
from typing import Any

from becalm._api.evolve import evolve
from becalm._api.excitations import excitations
from becalm._api.files import load, save
from becalm._api.operators import chemical_potential, diffuse, energy, hamiltonian, relaxed_energy
from becalm._api.plot import plot
from becalm._api.solve import solve, solve_many
from becalm._api.stationary import stationary
from becalm._api.sweep import sweep
from becalm._api.term_check import check_term
from becalm._api.vortices import find_vortices
from becalm._backends.fft.providers import register_fft
from becalm._backends.registry import available_backends, get_backend
from becalm._errors import BoxWarning, ConvergenceWarning, NoGroundStateError, ResolutionWarning
from becalm._ground.methods import RLBFGS, SLP, AdaptiveSLP
from becalm._lab.experiment import Experiment
from becalm._model.grid import Grid
from becalm._problem import Problem
from becalm._result import GroundState
from becalm._spectrum import Spectrum
from becalm._terms.local import LocalTerm
from becalm._terms.pairs.dipolar import Dipolar
from becalm._terms.pairs.term import PairTerm
from becalm._terms.power_law import LeeHuangYang, PowerLaw
from becalm._terms.spin.exchange import SpinExchange
from becalm._terms.spin.orbit import SpinOrbit
from becalm._terms.spin.rabi import Rabi
from becalm._terms.spin.zeeman import Zeeman
from becalm._terms.vector_potential import VectorPotential
from becalm._trajectory import Trajectory
from becalm._version import __version__

__all__ = [
    "RLBFGS",
    "SLP",
    "AdaptiveSLP",
    "BoxWarning",
    "ConvergenceWarning",
    "Dipolar",
    "Experiment",
    "Grid",
    "GroundState",
    "LeeHuangYang",
    "LocalTerm",
    "NoGroundStateError",
    "PairTerm",
    "PowerLaw",
    "Problem",
    "Rabi",
    "ResolutionWarning",
    "Spectrum",
    "SpinExchange",
    "SpinOrbit",
    "Trajectory",
    "VectorPotential",
    "Zeeman",
    "__version__",
    "available_backends",
    "check_term",
    "chemical_potential",
    "diffuse",
    "energy",
    "evolve",
    "excitations",
    "find_vortices",
    "get_backend",
    "hamiltonian",
    "load",
    "plot",
    "register_fft",
    "relaxed_energy",
    "save",
    "solve",
    "solve_many",
    "stationary",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name == "nn":  # loaded on first use, since it imports PyTorch
        return import_module("becalm.nn")
    raise AttributeError(f"module 'becalm' has no attribute {name!r}")
