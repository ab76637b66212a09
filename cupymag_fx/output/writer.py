"""Files are written beside the solve, by one thread, so that their order holds."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor


class Writer:
    """One job at a time: the disk is never more than that behind."""

    def __init__(self, in_background: bool) -> None:
        self._pool = ThreadPoolExecutor(1) if in_background else None
        self._job: Future[None] | None = None

    def submit(self, work: Callable[[], None]) -> None:
        self.wait()
        if self._pool:
            self._job = self._pool.submit(work)
        else:
            work()

    def wait(self) -> None:
        """Raises what the last job raised, once."""
        if self._job:
            error = self._job.exception()
            self._job = None
            if error:
                raise error
