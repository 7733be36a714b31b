"""The `tgp-top` command. A command's module loads only when it runs, so `--help` is quick."""

import functools
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from tgp_top.cli.output import say, with_flags
from tgp_top.cli.parser import UsageError, build_parser

__all__ = ["main"]

BAD_INPUT = 1
BAD_USAGE = 2
INTERRUPTED = 130
CLOSED_PIPE = 141  # what a shell reports for SIGINT and SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # ids must survive any locale
    try:
        code = _run(argv)
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return CLOSED_PIPE
    except UsageError as error:
        return _fail(str(error), BAD_USAGE)
    except MemoryError as error:
        return _fail(str(error) or "there is not enough memory", BAD_INPUT)
    except ValueError as error:
        return _fail(str(error), BAD_INPUT)
    except OSError as error:
        try:
            sys.stdout.flush()
        except OSError:
            _discard_output()
        cause = error.strerror.lower() if error.strerror else str(error)
        return _fail(f"{error.filename}: {cause}" if error.filename else cause, BAD_INPUT)


def _run(argv: Sequence[str] | None) -> int:
    try:
        args = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    warn_once = functools.cache(lambda text: say(f"warning: {with_flags(text)}"))
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
        import_module(f"{__name__}.{args.command}").run(args)
    return 0


def _fail(message: str, code: int) -> int:
    say(f"tgp-top: error: {with_flags(message)}")
    return code


def _discard_output() -> None:
    # Python flushes stdout once more as it exits, and would report the same failure there.
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
