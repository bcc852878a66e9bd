"""A ground state as a layer of a PyTorch model."""

import dataclasses
from typing import Any

try:
    import torch
except ImportError as error:
    raise ImportError("becalm.nn needs PyTorch: pip install torch") from error

from becalm._api.solve import checked_settings, solve
from becalm._backends.registry import choose_backend, get_backend
from becalm._errors import InputError
from becalm._model.grid import Grid
from becalm._model.problem import Problem, mixture_size
from becalm._model.terms import Term
from becalm._solvers.methods import RLBFGS

__all__ = ["GroundStateLayer"]


class GroundStateLayer(torch.nn.Module):
    """Maps a potential and β to the ground state's density, differentiably.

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
    ) -> None:
        super().__init__()
        Problem(grid, omega=omega)  # refuses bad arguments now, and not at the first call
        self._settings = checked_settings(method, None, tol, max_iterations, starts, seed)
        self.grid, self.populations, self.warm_start = grid, populations, warm_start
        self._terms: list[Any] = [terms] if isinstance(terms, Term) else list(terms)
        self._last: list[torch.Tensor] = []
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
        batches = [b for b in (list(potential) if batched else None, betas) if b is not None]
        sizes = {len(batch) for batch in batches}
        if 0 in sizes or len(sizes - {1}) > 1:
            raise InputError(
                f"potential and beta must have batches of one size above 0, got {sorted(sizes)}"
            )
        size, densities, states = max(sizes, default=1), [], []
        for item in range(size):
            own_potential = potential[item % len(potential)] if batched else potential
            own_beta = beta if betas is None else betas[item % len(betas)]
            density, psi = self._solve(own_potential, own_beta, item)
            densities.append(density)
            states.append(psi)
        self._last = states if self.warm_start else []
        return torch.stack(densities) if sizes else densities[0]

    def _solve(self, potential: Any, beta: Any, item: int) -> tuple[torch.Tensor, torch.Tensor]:
        terms = [
            dataclasses.replace(
                term, **{k: getattr(self, f"term{n}_{k}") for k in term._parameters()}
            )
            for n, term in enumerate(self._terms)
        ]
        problem = Problem(
            self.grid, potential, beta, self.omega, terms=terms, populations=self.populations
        )
        tensors = [value for value in (potential, beta) if isinstance(value, torch.Tensor)]
        if tensors:
            backend = choose_backend("torch", tensors)
        else:
            backend = get_backend(
                "torch", device=self._placement.device, dtype=self._placement.dtype
            )
        options = dict(vars(self._settings))
        if self.warm_start and item < len(self._last):
            last = self._last[item]
            if last.ndim == self.grid.ndim + bool(mixture_size(problem)):
                options |= {"initial": last.to(backend.device), "starts": None}
        state = solve(problem, backend=backend, progress=False, **options)
        return state.density, state.psi.detach()

    def extra_repr(self) -> str:
        return f"{self.grid}, warm_start={self.warm_start}"


def _rank(value: Any) -> int:
    """The number of axes of an array, or of nested lists."""
    if isinstance(value, list | tuple):
        return 1 + (_rank(value[0]) if value else 0)
    return int(getattr(value, "ndim", 0))
