"""Work sent to a user's executor. It travels by cloudpickle, so that lambdas can too."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

from becalm._backends import Array, Backend, host
from becalm._backends.batch import join, take
from becalm._backends.ranks.communicator import Communicator
from becalm._errors import InputError, InputTypeError
from becalm._ground.search.trial import Finishes, Runner, Trials, run_here, run_trials
from becalm._model.checks import shown
from becalm._operators.hamiltonian import Hamiltonian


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

    def run(hamiltonian: Hamiltonian, owners: Array, trials: Trials) -> Finishes:
        import cloudpickle

        backend = hamiltonian.basis.backend
        worker = backend.for_worker()
        theirs = hamiltonian.on(hamiltonian.basis.with_backend(worker))
        work = (
            (theirs.take(owners[n]), take(trials, n)) for n in host.arange(len(owners))[:, None]
        )
        futures = [submit(executor, _run_trials, worker, cloudpickle.dumps(each)) for each in work]
        finishes: Finishes = join([received(future) for future in futures])
        return finishes._replace(psi=backend.asarray(finishes.psi))

    return run


def _run_trials(backend: Backend, work: bytes) -> Finishes:
    import cloudpickle

    with backend.running():  # before unpickling, which puts arrays on the current device
        finishes = run_trials(*cloudpickle.loads(work))
        return finishes._replace(psi=backend.to_host(finishes.psi))
