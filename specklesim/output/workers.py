"""Running tasks on threads, on a local Dask cluster, or on a user's own."""

import logging
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import islice
from typing import Any

import cloudpickle

from specklesim.base.blocks import MAX_THREADS, in_threads
from specklesim.base.input_checks import integer
from specklesim.base.resources import extra
from specklesim.errors import InputError, SpecklesimError

#: From a job and its tasks to the results of `job(task)`, in any order.
Pool = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]

#: A scheduler that runs answers at once, but a local one may be slow to start, and a batch system's workers slower.
CONNECT_SECONDS = 4
_START_SECONDS = 60
WORKER_SECONDS = 120
#: So many tasks keep every worker busy. The rest wait here, so the scheduler's memory stays flat.
_QUEUED = 64
_QUEUED_PER_THREAD = 8
_WORKER_ENVIRONMENT = {"OMP_NUM_THREADS": 1, "OPENBLAS_NUM_THREADS": 1}


def packed(value: Any) -> bytes:
    """Pickle a value with a unique token, so that a long-lived worker never reuses a job whose files have changed."""
    return cloudpickle.dumps((uuid.uuid4(), value))


@lru_cache(maxsize=4)
def unpacked(data: bytes) -> Any:
    """Unpickle a job once in each process, so that it keeps the tables that it builds."""
    return pickle.loads(data)[1]


def _run(job: bytes, task: Any) -> Any:
    return unpacked(job)(task)


def _on_cluster(client: Any, job: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
    distributed = extra("distributed")
    # A task, not scattered data, so that the scheduler can make it again when a worker dies.
    shared = client.submit(bytes, packed(job), pure=False)
    waiting = iter(tasks)
    running = distributed.as_completed(loop=client.loop)

    def submit(count: int) -> None:
        some = list(islice(waiting, count))
        if some:
            running.update(client.map(_run, [shared] * len(some), some, pure=False))

    submit(_QUEUED + _QUEUED_PER_THREAD * sum(client.nthreads().values()))
    failures = (distributed.KilledWorker, distributed.client.CancelledError, distributed.comm.CommClosedError)
    try:
        for batch in running.batches():
            submit(len(batch))
            yield from client.gather(batch)
    except failures as error:
        raise SpecklesimError(f"the cluster failed ({error}); run the same command again to resume") from None


def _local_cluster(workers: int, stack: ExitStack) -> Any:
    """Start a cluster of processes with one thread each, which listen on loopback only."""
    # By default Dask has its workers hand freed memory straight back, and fault it in again for every block.
    stack.enter_context(
        extra("dask").config.set({"distributed.nanny.pre-spawn-environ": _WORKER_ENVIRONMENT})
    )
    cluster = extra("distributed").LocalCluster(
        n_workers=integer(workers, 1, MAX_THREADS, "workers"),
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )
    return stack.enter_context(cluster)


@dataclass(frozen=True)
class Workers:
    """The workers are so many `threads` here, so many local Dask `processes`, or the cluster at `scheduler`."""

    threads: int | None = None
    processes: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if sum(each is not None for each in (self.threads, self.processes, self.scheduler)) > 1:
            raise InputError("give only one of --threads, --workers and --scheduler")

    @property
    def on_cluster(self) -> bool:
        return self.processes is not None or self.scheduler is not None

    @contextmanager
    def pool(self) -> Iterator[Pool]:
        """Start the workers or connect to them, and stop or leave them afterwards."""
        if not self.on_cluster:
            yield partial(in_threads, threads=self.threads)
            return
        distributed = extra("distributed")
        with ExitStack() as stack:
            address = self.scheduler
            timeout = CONNECT_SECONDS
            if self.processes is not None:
                address = _local_cluster(self.processes, stack)
                timeout = _START_SECONDS
            try:
                client = stack.enter_context(
                    distributed.Client(address, timeout=timeout, set_as_default=False)
                )
            except (OSError, ValueError):
                raise InputError(
                    f"no Dask scheduler answers at {self.scheduler}; check that it runs, and the address, as in tcp://HOST:8786"
                ) from None
            try:
                client.wait_for_workers(1, timeout=WORKER_SECONDS)
            except TimeoutError:
                raise SpecklesimError(
                    f"the scheduler at {self.scheduler} has no workers; start some with `dask worker`"
                ) from None
            yield partial(_on_cluster, client)
