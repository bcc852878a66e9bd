"""Work sent to a user's executor. It travels by cloudpickle, so that lambdas can too."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from typing import Any

from becalm._backends import Array, Backend
from becalm._backends.ranks.communicator import Communicator
from becalm._errors import InputError, InputTypeError
from becalm._model.checks import shown
from becalm._model.problem import Problem
from becalm._operators.hamiltonian import Hamiltonian
from becalm._solvers.trial import Finish, Runner, Trial, run_here, run_trial


def checked_executor(executor: Any, ranks: Communicator) -> Executor | None:
    if executor is None:
        return None
    if ranks.size > 1:
        raise InputError("executor cannot be used while the grid is spread over MPI ranks")
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if not hasattr(executor, "submit"):
        raise InputTypeError(
            f"executor must be a concurrent.futures.Executor, got {shown(executor)}"
        )
    checked: Executor = executor
    return checked


def submit(executor: Executor, function: Callable[..., Any], *arguments: Any) -> Future[bytes]:
    import cloudpickle

    return executor.submit(_call, cloudpickle.dumps((function, arguments)))


def received(future: Future[bytes]) -> Any:
    """The result of what this process submitted, so unpickling it is safe."""
    import cloudpickle

    return cloudpickle.loads(future.result())


def _call(payload: bytes) -> bytes:
    import cloudpickle

    function, arguments = cloudpickle.loads(payload)
    result: bytes = cloudpickle.dumps(function(*arguments))
    return result


def runner_on(executor: Executor | None) -> Runner:
    """What runs the starts of a search."""
    if executor is None:
        return run_here

    def run(hamiltonian: Hamiltonian, trials: list[Trial]) -> Iterable[Finish]:
        backend = hamiltonian.basis.backend
        shared = hamiltonian.problem, backend.for_worker(), backend.to_host(hamiltonian.potential)
        futures = [
            submit(executor, _run_trial, *shared, trial._replace(psi=backend.to_host(trial.psi)))
            for trial in trials
        ]
        finishes = map(received, futures)
        return [finish._replace(psi=backend.asarray(finish.psi)) for finish in finishes]

    return run


def _run_trial(problem: Problem, backend: Backend, potential: Array, trial: Trial) -> Finish:
    with backend.running():
        hamiltonian = Hamiltonian(problem, backend, backend.asarray(potential))
        finish = run_trial(hamiltonian, trial._replace(psi=backend.asarray(trial.psi)))
        return finish._replace(psi=backend.to_host(finish.psi))
