"""The command line in a fork of a process that has imported it, which saves seconds a start."""

import contextlib
import multiprocessing
import os
import sys

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["cupymag_fx.cli", "cupymag_fx.studies.runner", "cupy"])


def _main(output, arguments):
    from cupymag_fx import cli

    for stream in (sys.stdout, sys.stderr):
        os.dup2(output.fileno(), stream.fileno())
    sys.stdout.reconfigure(line_buffering=True)
    sys.argv = ["cupymag-fx", *arguments]
    cli.main()


@contextlib.contextmanager
def started(*arguments):
    """Yields the process and a file of all that it prints, and waits for its end."""
    reader, writer = _context.Pipe(duplex=False)
    process = _context.Process(target=_main, args=(writer, list(map(str, arguments))), daemon=True)
    with reader, open(reader.fileno(), closefd=False) as output:
        with writer:
            process.start()
        yield process, output
        output.read()
    process.join()
