"""A ground state as a layer of a PyTorch model."""

import dataclasses
import math
import warnings
from typing import Any

try:
    import torch
except ImportError as error:
    raise ImportError("becalm.nn needs PyTorch: pip install torch") from error

from becalm._api.pipeline.batches import Options
from becalm._api.solve import solve_all
from becalm._backends import Backend
from becalm._backends.registry import choose_backend, get_backend
from becalm._errors import ConvergenceWarning, InputError, unknown_name
from becalm._ground.methods import RLBFGS, checked_settings
from becalm._model.checks import leaves
from becalm._model.grid import Grid
from becalm._problem import Problem, mixture_size, parameters
from becalm._terms.term import Term

__all__ = ["GroundStateLayer"]


class GroundStateLayer(torch.nn.Module):
    """Maps a potential and β to the ground state's density, differentiably.

    The items of a batch advance together, as in `solve_many`, forward and backward.
    Precision and device follow the input tensors; where there are none, they follow `.to()`.

    Args:
        grid: Where the state lives.
        omega: As for `Problem`. A `torch.nn.Parameter`, here or in a term, is trained and saved.
        terms: As for `Problem`.
        populations: As for `Problem`.
        method: None or `RLBFGS`, as for `solve`.
        tol: As for `solve`.
        max_iterations: As for `solve`.
        starts: As for `solve`.
        seed: As for `solve`.
        warm_start: Start each item of a batch from its state in the last call. That is faster, but
            turns the search off, so under rotation the layer follows one minimum as it changes.
        failures: What an item with no ground state does: "raise" its error; or "nan", which gives
            it a density of NaN, no gradient and a warning, and returns the others as they are.
    """

    omega: Any
    _placement: torch.Tensor

    def __init__(
        self,
        grid: Grid,
        *,
        omega: Any = 0.0,
        terms: Any = (),
        populations: Any = None,
        method: RLBFGS | None = None,
        tol: float | None = None,
        max_iterations: int | None = None,
        starts: int | None = None,
        seed: int = 0,
        warm_start: bool = False,
        failures: str = "raise",
    ) -> None:
        super().__init__()
        Problem(grid, omega=omega)  # refuses bad arguments now, and not at the first call
        self._settings = checked_settings(method, None, tol, max_iterations, starts, seed)
        self.grid, self.populations, self.warm_start = grid, populations, warm_start
        self._terms: list[Any] = [terms] if isinstance(terms, Term) else list(terms)
        if failures not in ("raise", "nan"):
            raise unknown_name("value of failures", failures, ("raise", "nan"))
        self.failures = failures
        self._last: list[torch.Tensor | None] = []
        self._hold("omega", omega)
        for index, term in enumerate(self._terms):
            for name, value in term._parameters().items():
                self._hold(f"term{index}_{name}", value)
        self.register_buffer("_placement", torch.empty(0, dtype=torch.float64), persistent=False)

    def _hold(self, name: str, value: Any) -> None:
        if isinstance(value, torch.Tensor) and not isinstance(value, torch.nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

    def forward(self, potential: Any, beta: Any) -> torch.Tensor:
        """The density, with a leading batch axis if `potential` or `beta` has one.

        Args:
            potential: As for `Problem`, or a batch of arrays. In a mixture, a batch has the shape
                (batch, components or 1, *grid).
            beta: A number or a matrix, or a batch of either.
        """
        rank = _rank(beta)
        betas, mixed = list(beta) if rank % 2 else None, rank >= 2
        batched = getattr(potential, "ndim", 0) > self.grid.ndim + mixed
        potentials = list(potential) if batched else None
        sizes = {len(batch) for batch in (potentials, betas) if batch is not None}
        if 0 in sizes or len(sizes - {1}) > 1:
            raise InputError(
                f"potential and beta must have batches of one size above 0, got {sorted(sizes)}"
            )
        size = max(sizes, default=1)
        terms = [
            dataclasses.replace(
                term, **{k: getattr(self, f"term{n}_{k}") for k in term._parameters()}
            )
            for n, term in enumerate(self._terms)
        ]
        shared = {"omega": self.omega, "terms": terms, "populations": self.populations}
        pairs = zip(
            _each(potentials or [potential], size), _each(betas or [beta], size), strict=True
        )
        problems = [Problem(self.grid, *pair, **shared) for pair in pairs]
        densities = self._solve(
            problems, self._backend(potential, (betas or [beta])[0]), "item {}: " if sizes else ""
        )
        return torch.stack(densities) if sizes else densities[0]

    def _backend(self, *inputs: Any) -> Backend:
        if tensors := [value for value in inputs if isinstance(value, torch.Tensor)]:
            return choose_backend("torch", tensors)
        return get_backend("torch", device=self._placement.device, dtype=self._placement.dtype)

    def _solve(self, problems: list[Problem], backend: Backend, label: str) -> list[torch.Tensor]:
        count = mixture_size(problems[0])
        shape = (count, *self.grid.shape) if count else self.grid.shape
        starts: list[torch.Tensor | None] = [None] * len(problems)
        for item, last in enumerate(self._last[: len(problems)] if self.warm_start else []):
            if last is not None and last.shape == shape:
                starts[item] = last.to(backend.device)
        options = Options(progress=False, label=label)
        results = solve_all(problems, starts, self._settings, backend, options)
        # A last state is of no use where walls have moved over it. The batch is solved again as a
        # whole, so that its items keep their places and one graph.
        cold = [
            None if isinstance(r, InputError) else s for r, s in zip(results, starts, strict=True)
        ]
        if any(new is not old for new, old in zip(cold, starts, strict=True)):
            results = solve_all(problems, cold, self._settings, backend, options)
        densities: list[torch.Tensor] = []
        states: list[torch.Tensor | None] = []
        for item, result in enumerate(results):
            if isinstance(result, Exception):
                self._report(result, label.format(item))
                densities.append(_not_a_number(problems[item], shape, backend))
                states.append(None)
                continue
            for doubt in result.warnings:
                warnings.warn(type(doubt)(f"{label.format(item)}{doubt}"), stacklevel=2)
            densities.append(result.density)
            states.append(result.psi.detach())
        self._last = states if self.warm_start else []
        return densities

    def _report(self, error: Exception, label: str) -> None:
        if self.failures == "raise":
            error.args = (f"{label}{error}",) if label and len(error.args) == 1 else error.args
            raise error
        message = f"{label}the density is NaN, after a {type(error).__name__}: {error}"
        warnings.warn(ConvergenceWarning(message), stacklevel=3)

    def extra_repr(self) -> str:
        return f"{self.grid}, warm_start={self.warm_start}"


def _not_a_number(problem: Problem, shape: tuple[int, ...], backend: Backend) -> torch.Tensor:
    """It has a gradient of 0, so that `backward` works even if every item has failed."""
    density = torch.full(shape, math.nan, dtype=backend.dtype, device=backend.device)
    for value in filter(backend.tracks, [*leaves(problem.potential), *parameters(problem)]):
        density = density + value.flatten()[:0].sum().to(density)
    return density


def _each(values: list[Any], size: int) -> list[Any]:
    return values * size if len(values) == 1 else values


def _rank(value: Any) -> int:
    """The number of axes of an array, or of nested lists."""
    if isinstance(value, list | tuple):
        return 1 + (_rank(value[0]) if value else 0)
    return int(getattr(value, "ndim", 0))
