"""What `--scheduler` means: a Dask cluster somewhere, or one started on this computer."""

import logging
import os
import signal
import tempfile
from collections.abc import Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from streamdeconv import __version__
from streamdeconv.errors import InputError, require

LOCAL = "local"
# What matters of their tracebacks also arrives as an exception.
_LOGGERS = ("distributed", "distributed.client", "tornado", "tornado.application")
_CONNECT_S = 10
_FIRST_WORKER_S = 600


class Cluster(NamedTuple):
    client: Any  # a distributed.Client
    executor: Executor  # its jobs run again elsewhere if their worker dies
    workers: int

    def finished(self, jobs: Collection[Future[Any]], seconds: float) -> set[Future[Any]]:
        """Those of `jobs` that are done, after waiting up to `seconds` for the first."""
        if self.client.status != "running":  # then some would never be
            raise CancelledError
        return wait(jobs, seconds, FIRST_COMPLETED).done


@contextmanager
def open_cluster(scheduler: str, most_workers: int | None = None) -> Iterator[Cluster]:
    """Connect to the scheduler at an address, or for "local" start one that ends with the block.

    A local cluster has a worker process for each core, up to `most_workers`.
    """
    distributed = require("distributed", "cluster")
    with ExitStack() as stack:
        for name in _LOGGERS:
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        target = _start_local(stack, most_workers) if scheduler == LOCAL else scheduler
        try:
            client = stack.enter_context(
                distributed.Client(target, timeout=_CONNECT_S, set_as_default=False)
            )
        except (OSError, ValueError, TypeError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"cannot reach a Dask scheduler at {scheduler} ({cause})") from None
        workers = _count_workers(client)
        if scheduler == LOCAL:
            client.run(_ignore_interrupts)
        try:
            yield Cluster(client, client.get_executor(pure=False), workers)
        except distributed.KilledWorker:
            raise InputError(
                "one job killed every Dask worker that tried it; they may need more memory"
            ) from None
        except CancelledError:
            raise InputError(f"the Dask scheduler at {scheduler} went away") from None


def _start_local(stack: ExitStack, most_workers: int | None) -> Any:
    dask, distributed = require("dask", "cluster"), require("distributed", "cluster")
    cores = int(require("dask.system", "cluster").CPU_COUNT)
    workers = max(1, min(cores, most_workers or cores))
    folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
    # Dask serves HTTP even with no dashboard; this leaves it on loopback, with no pages.
    routes = {f"distributed.{role}.http.routes": () for role in ("scheduler", "worker")}
    stack.enter_context(dask.config.set({**routes, "temporary-directory": folder}))
    local = distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address=None,
        memory_limit=0,  # the caller sizes its jobs
        silence_logs=logging.CRITICAL,
        env={"NUMBA_NUM_THREADS": os.environ.get("NUMBA_NUM_THREADS", str(cores // workers))},
    )
    return stack.enter_context(local)


def _ignore_interrupts() -> None:
    """Ctrl-C reaches the workers too, but it is for the command, which then ends them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _count_workers(client: Any) -> int:
    """Wait for a worker, and refuse any that would give other results."""
    try:
        client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
    except TimeoutError:
        raise InputError(f"no worker joined the Dask scheduler in {_FIRST_WORKER_S} s") from None
    try:
        versions = client.run(lambda: __import__("streamdeconv").__version__)
    except ImportError:
        raise InputError("install streamdeconv on every Dask worker") from None
    for worker, version in versions.items():
        if version != __version__:
            raise InputError(f"Dask worker {worker} has streamdeconv {version}, not {__version__}")
    return len(versions)
