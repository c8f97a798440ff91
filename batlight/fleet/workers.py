"""Run `estimate_battery` in this process, in several, or on a Dask cluster."""

import itertools
import logging
import os
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import ExitStack, contextmanager

import loky

from batlight.errors import BatlightError
from batlight.fleet.battery import Outcome, estimate_battery
from batlight.fleet.job import Job
from batlight.fleet.members import Member

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
_IDLE_S = 60  # then a worker ends, also where it cannot see that its parent has died
_CLUSTER_WINDOW = 4096  # batteries that the scheduler knows of at a time
_CONNECT_S = 10
_DIED = (
    "Its worker died more than once. A file may be damaged, or too large for the memory. Try each "
    "with batlight inspect."
)


def on_this_machine(job: Job, members: Sequence[Member], workers: int | None) -> Iterator[Outcome]:
    """In the order in which they finish."""
    count = min(workers or loky.cpu_count(), len(members))
    if count == 1:
        yield from (estimate_battery(job, member) for member in members)
        return
    waiting = iter(members)
    while hit := (yield from _in_pool(job, waiting, count)):
        # Nothing tells whose worker died. So those that were under way run again, one at a time.
        suspects = iter(hit)
        while again := (yield from _in_pool(job, suspects, 1)):
            yield Outcome(again[0].name, error=_DIED)


def _in_pool(
    job: Job, members: Iterator[Member], count: int
) -> Generator[Outcome, None, list[Member]]:
    """It ends early if a worker dies, and then returns the batteries that were under way."""
    pool = loky.ProcessPoolExecutor(
        count, timeout=_IDLE_S, env=_ONE_THREAD, initializer=_end_with, initargs=(os.getpid(),)
    )
    hit = list[Member]()
    try:
        until_death = iter(lambda: None if hit else next(members, None), None)
        for member, future in _finished(pool, job, until_death, 2 * count - 1):
            if isinstance(future.exception(), BrokenExecutor):
                hit.append(member)
            else:
                yield future.result()
    finally:
        pool.shutdown(kill_workers=True)
    return hit


def _end_with(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.getppid() == parent:  # on Windows, a launcher stands between them
        threading.Thread(target=watch, daemon=True).start()


def on_cluster(job: Job, members: Sequence[Member], address: str) -> Iterator[Outcome]:
    """Dask itself gives the work of a dead worker to another."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise BatlightError(
            '--scheduler needs the extra dask. Run: pip install "dask[distributed]"'
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BatlightError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, and give "
            "the address that it prints."
        ) from error
    with _quiet(), client:
        if not client.nthreads():
            print(f"Waiting for a worker. Start one with: dask worker {address}", flush=True)
        executor = client.get_executor(pure=False)
        gone = BatlightError(
            f"The scheduler at {address} has gone. Start it, and run this command again. The "
            "finished batteries are kept."
        )

        def check() -> None:
            if client.status != "running":  # Dask then leaves some futures open for ever
                raise gone

        for member, future in _finished(executor, job, iter(members), _CLUSTER_WINDOW, check):
            try:
                yield future.result()
            except KilledWorker:
                yield Outcome(member.name, error=_DIED)
            except CancelledError:
                raise gone from None


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask would log tracebacks when its scheduler goes."""
    with ExitStack() as restore:
        for logger in map(logging.getLogger, ("distributed.client", "tornado.application")):
            restore.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        yield


def _finished(
    executor: Executor,
    job: Job,
    members: Iterator[Member],
    window: int,
    check: Callable[[], None] = lambda: None,
) -> Iterator[tuple[Member, Future[Outcome]]]:
    """At most `window` batteries are under way, so the memory does not grow with the fleet."""
    done, under_way = queue.SimpleQueue[Future[Outcome]](), dict[Future[Outcome], Member]()
    while True:
        for member in itertools.islice(members, window - len(under_way)):
            try:
                future = executor.submit(estimate_battery, job, member)
            except BrokenExecutor as error:
                (future := Future()).set_exception(error)
            under_way[future] = member
            future.add_done_callback(done.put)
        if not under_way:
            return
        try:
            future = done.get(timeout=1)
        except queue.Empty:
            check()
        else:
            yield under_way.pop(future), future
