"""The entry point: the commands, and what happens on errors, warnings and Ctrl-C."""

import contextlib
import gc
import logging
import os
import signal
import socket
import sys
import threading
import warnings
from typing import Any

import click

from pm_bvecm.cli.classical import test
from pm_bvecm.cli.commands import forecast, portfolio, rank, sample
from pm_bvecm.cli.evaluate import evaluate
from pm_bvecm.cli.monitor import monitor
from pm_bvecm.cli.pairs import pairs
from pm_bvecm.cli.read import read
from pm_bvecm.cli.studies import study
from pm_bvecm.cli.wording import for_terminal
from pm_bvecm.support.version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="pm-bvecm")
def cli() -> None:
    """Find which time series move together in the long run, and how sure you can be.

    \b
    Try:  pm-bvecm rank example:pairs
          pm-bvecm read prices.csv
          pm-bvecm rank prices.csv --log
          pm-bvecm pairs prices.csv --log

    Results and their notes go to standard output; progress and other warnings to standard error.
    """


for command in (read, rank, test, pairs, sample, forecast, evaluate, monitor, portfolio, study):
    cli.add_command(command)


def _say(kind: str, message: object) -> None:
    click.echo(f"{kind}: {for_terminal(message)}", err=True)


def _exit_on_interrupt() -> None:
    """Leave at once on Ctrl-C, from a thread: the main one may be deep in compiled code."""
    receiver, sender = socket.socketpair()
    sender.setblocking(False)  # noqa: FBT003
    signal.set_wakeup_fd(sender.fileno())
    parent = os.getpid()
    sys.warnoptions.append("ignore:resource_tracker")  # for that process: its tidying is no news
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: os.getpid() == parent or os._exit(128 + number))
    if hasattr(os, "register_at_fork"):  # a worker's signals are not ours
        os.register_at_fork(after_in_child=lambda: signal.set_wakeup_fd(-1))

    def watch(_keep_open: socket.socket) -> None:
        while (number := receiver.recv(1)[0]) not in (signal.SIGINT, signal.SIGTERM):
            pass
        import psutil

        for child in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                if "resource_tracker" not in " ".join(child.cmdline()):  # it frees shared memory
                    child.kill()
        for path in list(getattr(sys.modules.get("pm_bvecm.support.files"), "unfinished", ())):
            path.unlink(missing_ok=True)
        os.write(2, b"Interrupted.\n")
        os._exit(128 + number)

    threading.Thread(target=watch, args=(sender,), daemon=True).start()


def run(arguments: list[str] | None = None) -> int:
    """Run a command, and return its exit status. A failure is one line on standard error."""

    def show(message: Any, *_: Any, **__: Any) -> None:
        _say("Warning", message)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            return cli.main(arguments, "pm-bvecm", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except click.ClickException as error:
        _say("Error", error.format_message())
        return error.exit_code
    except Exception as error:
        if os.environ.get("PM_BVECM_DEBUG"):
            raise
        from map_em.errors import InputError

        if isinstance(error, InputError | OSError):
            _say("Error", error)
        elif isinstance(error, MemoryError):
            _say("Error", "The memory ran out. Keep fewer series or rows, or use a larger machine.")
        else:
            _say(
                "Error", f"{type(error).__name__}: {error} (PM_BVECM_DEBUG=1 shows the traceback.)"
            )
        return 1


def main() -> None:
    """Run as a program."""
    _exit_on_interrupt()
    notices = logging.getLogger("map_em")
    notices.addHandler(logging.StreamHandler())
    notices.setLevel(logging.INFO)
    notices.propagate = False
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Imports make very many objects that live to the end; collecting among them is wasted time.
    gc.set_threshold(200_000)
    status = run()
    gc.freeze()
    sys.exit(status)
