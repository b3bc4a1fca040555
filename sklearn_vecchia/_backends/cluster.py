"""Run chunks on the workers of a ``dask.distributed`` cluster.

Inputs are scattered from this process, so Dask cannot recompute what a lost worker
held. This module can: it remembers how each kept result was made.
"""

import asyncio
import pickle
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from .settings import progress, running_with

_ATTEMPTS = 5
_LARGEST_INLINE_BYTES = 2**20  # the scheduler holds what travels with a task
_SECONDS_BETWEEN_ROLL_CALLS = 0.5
_SECONDS_TO_WAIT_FOR_WORKERS = 60
_SECONDS_BETWEEN_LOOKS = 0.05
_TASKS_PER_THREAD = 3
_HOW_TO_AVOID = "or set backend='threads'."


class NoClusterError(RuntimeError):
    """There is no cluster to run on."""


class MissingExtraError(NoClusterError, ImportError):
    """Dask is not installed."""


class _Parcel:
    """Carries a value so that its arrays arrive aligned, as compiled code expects."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return _unwrap, self._pickled()

    def __sizeof__(self) -> int:
        """Let Dask see the arrays inside when it accounts for memory."""
        return sum(map(len, self._pickled()))

    def _pickled(self) -> tuple[Any, ...]:
        import cloudpickle

        buffers: list[pickle.PickleBuffer] = []
        header = cloudpickle.dumps(
            self.value, protocol=5, buffer_callback=buffers.append
        )
        return header, *(np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers)


def _unwrap(header: bytes, *buffers: Any) -> _Parcel:
    usable = [
        buffer
        if buffer.flags.writeable and not buffer.ctypes.data % 8
        else buffer.copy()
        for buffer in buffers
    ]
    return _Parcel(pickle.loads(header, buffers=usable))


def _call(item: _Parcel, job: _Parcel) -> _Parcel:
    function, shared = job.value
    with running_with(n_jobs=1, verbose=0):
        return _Parcel(function(item.value, *shared))


class _Kept(Sequence[Any]):
    """Results that stay on workers, and the recipe for those that get lost."""

    def __init__(self, items: Sequence[Any], job: _Parcel) -> None:
        self.items, self.job = items, job
        self.places: dict[int, tuple[Any, str]] = {}  # index: future, worker
        self.lock = threading.Lock()

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        return self.places[index]


@dataclass(frozen=True)
class Cluster:
    """The backend for many machines."""

    client: Any
    is_remote = True

    @classmethod
    def current(cls) -> "Cluster":
        """Use the client that the user started, or that of the worker we run in."""
        try:
            import distributed
        except ImportError as error:
            raise MissingExtraError(
                "backend='dask' needs dask.distributed. Install sklearn-vecchia with its "
                f"'dask' extra, {_HOW_TO_AVOID}"
            ) from error
        try:
            cluster = cls(distributed.get_client())
        except ValueError as error:
            raise NoClusterError(
                "backend='dask' needs a running client. Start one first, for example with "
                f"`client = dask.distributed.Client()`, {_HOW_TO_AVOID}"
            ) from error
        cluster._roll()  # a client outlives its scheduler
        return cluster

    def n_threads(self) -> int:
        """Count the threads of all workers."""
        return sum(self._workers().values())

    def run(
        self,
        function: Callable[..., Any],
        items: Sequence[Any],
        shared: Sequence[Any],
        deliver: Callable[[int, Any], None],
        label: str | None = None,
    ) -> None:
        job = _Parcel((function, shared))
        with _off_duty(), progress(label, len(items)) as bar:

            def receive(index: int, future: Any, worker: str) -> None:
                result = self._watched(partial(self.client.gather, future), [worker])
                deliver(index, result.value)
                bar.update()

            self._complete(job, items, range(len(items)), receive)

    def keep(
        self, function: Callable[..., Any], items: Sequence[Any], shared: Sequence[Any]
    ) -> Sequence[Any]:
        kept = _Kept(items, _Parcel((function, shared)))
        with _off_duty():
            self._restore(kept)
        return kept

    def map_rows(
        self, function: Callable[..., Any], rows: Any, shared: Sequence[Any], width: int
    ) -> Any:
        """Lazily map blocks of a Dask array's rows to `width` columns of floats."""
        import dask

        rows = rows.rechunk({1: -1})
        # As a task, not as scattered data, so that Dask can recompute it for as long as
        # the array lives.
        with dask.config.set(
            {"distributed.admin.large-graph-warning-threshold": "1TB"}
        ):
            job = self.client.submit(_identity, _Parcel((function, shared)), pure=False)
        return rows.map_blocks(
            _call_on_rows,
            job,
            chunks=(rows.chunks[0], width),
            dtype=float,
            meta=rows._meta.astype(float),
        )

    def _roll(self) -> dict[str, int]:
        """Count the threads of each worker that is not paused or retiring."""
        pending, client = None, self.client
        try:
            if client.status == "running":
                pending = asyncio.run_coroutine_threadsafe(
                    client.scheduler.ncores_running(), client.loop.asyncio_loop
                )
            # Left alone, the client would try to reconnect for half a minute.
            while pending and client.status == "running":
                if futures.wait([pending], _SECONDS_BETWEEN_LOOKS).done:
                    return dict(sorted(pending.result().items()))
        except OSError:
            pass
        finally:
            if pending:
                pending.cancel()
        raise NoClusterError(
            "backend='dask' has lost its scheduler. Connect a new "
            f"`dask.distributed.Client`, {_HOW_TO_AVOID}"
        )

    def _workers(self) -> dict[str, int]:
        """Do as `_roll`, but wait until there is a worker."""
        if workers := self._roll():
            return workers
        # An adaptive cluster starts workers only when it has a task. This one imports the
        # package: a worker that did so on receiving data would look idle, and be retired.
        wake_up = self.client.submit(_identity, _Parcel(None), pure=False)
        try:
            deadline = time.monotonic() + _SECONDS_TO_WAIT_FOR_WORKERS
            while not ((workers := self._roll()) and wake_up.done()):
                if not workers and time.monotonic() > deadline:
                    raise TimeoutError(
                        "No Dask worker could take a task for "
                        f"{_SECONDS_TO_WAIT_FOR_WORKERS} seconds: there is none, or all "
                        "are paused for lack of memory. Add workers or memory, "
                        f"{_HOW_TO_AVOID}"
                    )
                time.sleep(_SECONDS_BETWEEN_LOOKS)
            return workers
        finally:
            wake_up.release()

    def _call_roll(self, expected: Iterable[str]) -> None:
        if set(expected) - set(self._roll()):
            raise ConnectionError("A worker has left the cluster, or has been paused.")

    def _watched(self, method: Callable[..., Any], workers: list[str]) -> Any:
        """Call a client's method. Left alone, it could wait for a dead worker for ever."""

        # asyncio's own result would sit in a cycle, and keep data alive on the workers.
        results = []

        async def call() -> None:
            results.append(await method(asynchronous=True))

        pending = asyncio.run_coroutine_threadsafe(
            call(), self.client.loop.asyncio_loop
        )
        try:
            while not futures.wait([pending], _SECONDS_BETWEEN_ROLL_CALLS).done:
                self._call_roll(workers)
            pending.result()
            return results.pop()
        except OSError as error:
            raise ConnectionError("A worker could not be reached.") from error
        except Exception:
            self._call_roll(workers)  # a departure shows up as errors of many kinds
            raise
        finally:
            pending.cancel()

    def _scatter(self, parcel: _Parcel, workers: list[str]) -> Any:
        send = partial(self.client.scatter, parcel, workers, broadcast=True, hash=False)
        return self._watched(send, workers)

    def _restore(self, kept: _Kept) -> None:
        """Compute whatever no living worker holds."""
        with kept.lock:
            workers = self._workers()
            held = {
                index
                for index, (future, worker) in kept.places.items()
                if worker in workers and future.status == "finished"
            }

            def hold(index: int, future: Any, worker: str) -> None:
                kept.places[index] = (future, worker)

            self._complete(
                kept.job, kept.items, sorted(set(range(len(kept))) - held), hold
            )

    def _complete(
        self,
        job: _Parcel,
        items: Sequence[Any],
        indices: Sequence[int],
        receive: Callable[[int, Any, str], None],
    ) -> None:
        """Run every index, starting the unfinished ones again when a worker is lost."""
        from distributed import KilledWorker

        unfinished = dict.fromkeys(indices)
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                for index, future, worker in self._attempt(
                    job, items, list(unfinished)
                ):
                    receive(index, future, worker)
                    del unfinished[index]
                return
            except (futures.CancelledError, KilledWorker, ConnectionError) as error:
                if not attempts_left:
                    raise RuntimeError(
                        f"Dask workers were lost or paused {_ATTEMPTS} times. Their logs "
                        "will say why; too little memory is the usual cause."
                    ) from error

    def _attempt(
        self, job: _Parcel, items: Sequence[Any], indices: list[int]
    ) -> Iterator[tuple[int, Any, str]]:
        """Yield tasks as they finish. Each is pinned, so that no data moves to it."""
        if not indices:
            return
        if isinstance(items, _Kept):
            self._restore(items)
        workers = self._workers()
        threads = [worker for worker, count in workers.items() for _ in range(count)]
        # A step's parameters are small enough to travel with each task.
        shared = job if isinstance(items, _Kept) else self._scatter(job, list(workers))
        running: dict[Any, tuple[int, str]] = {}
        # Each timeout of `distributed.wait` leaves a cycle that keeps its tasks alive.
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        idle, waiting = threads * _TASKS_PER_THREAD, iter(indices)
        try:
            while True:
                for index in islice(waiting, len(idle)):
                    future, worker = self._submit(shared, items, index, idle.pop(0))
                    running[future] = (index, worker)
                    future.add_done_callback(finished.put)
                if not running:
                    return
                try:
                    future = finished.get(timeout=_SECONDS_BETWEEN_ROLL_CALLS)
                except queue.Empty:
                    self._call_roll(worker for _, worker in running.values())
                    continue
                index, worker = running.pop(future)
                if future.status == "error":
                    future.result()  # raises the task's own exception
                if future.status != "finished":
                    raise ConnectionError("A result was lost with its worker.")
                idle.append(worker)
                yield index, future, worker
        finally:
            # A task pinned to a lost worker never ends, and its callback holds on to it.
            for future in running:
                future.release()

    def _submit(
        self, job: Any, items: Sequence[Any], index: int, worker: str
    ) -> tuple[Any, str]:
        """Start a task on the worker that keeps its item, or else on the one given."""
        if isinstance(items, _Kept):
            item, worker = items[index]
        elif sys.getsizeof(item := _Parcel(items[index])) > _LARGEST_INLINE_BYTES:
            item = self._scatter(item, [worker])
        future = self.client.submit(_call, item, job, workers=[worker], pure=False)
        return future, worker


def _identity(parcel: _Parcel) -> _Parcel:
    return parcel


def _call_on_rows(rows: Any, job: _Parcel) -> Any:
    return _call(_Parcel(rows), job).value


def _off_duty() -> AbstractContextManager[Any]:
    """Inside a task, as in a parallel search, free the worker's thread while we wait."""
    import distributed

    try:
        distributed.get_worker()
    except ValueError:
        return nullcontext()
    return distributed.worker_client()
