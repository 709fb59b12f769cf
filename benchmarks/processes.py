"""Work in a process of its own, so that what hangs or crashes can be stopped and survived."""

import contextlib
import multiprocessing


class Process:
    """`serve(pipe, *arguments)` in a new interpreter, which starts with the first message.

    The server ends when it receives None.
    """

    def __init__(self, serve, *arguments):
        self._serve, self._arguments, self._process = serve, arguments, None

    def send(self, *message):
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, theirs = context.Pipe()
            given = theirs, *self._arguments
            self._process = context.Process(target=self._serve, args=given, daemon=True)
            self._process.start()
            theirs.close()  # or its death would go unnoticed
        self._pipe.send(message)

    def receive(self, limit):
        """The next reply; TimeoutError after `limit` seconds, or ChildProcessError if it died."""
        if not self._pipe.poll(limit):
            self.stop(patience=0)
            raise TimeoutError
        try:
            return self._pipe.recv()
        except (EOFError, ConnectionError):
            process = self._process
            self.stop()
            raise ChildProcessError(f"its process ended with code {process.exitcode}") from None

    def stop(self, patience=3):
        if self._process is not None:
            with contextlib.suppress(OSError):
                self._pipe.send(None)
            self._process.join(patience)
            self._process.kill()
            self._process.join()
            self._process = None
