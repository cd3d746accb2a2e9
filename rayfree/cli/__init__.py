"""The command line: arguments and printing, nothing else."""

import gc
import os
import signal
import sys
from typing import NoReturn

from rayfree.cli.commands import app
from rayfree.errors import InputError, RunError


def _fail(message: object, code: int) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(code)


def main() -> None:
    """Exit codes: 0 done, 2 bad input, 3 failed validation, 4 failed files, 1 anything else."""
    # A scheduler's time limit is tidied up like Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The work is spread over processes, and idle threads of numpy's would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # imports make many objects, and little garbage
    try:
        app(prog_name="rayfree")
    except InputError as error:
        _fail(error.for_shell, 2)
    except ModuleNotFoundError as error:
        _fail(f"this needs the package {error.name}, which the full install of rayfree brings.", 2)
    except (RunError, OSError) as error:
        if os.environ.get("RAYFREE_TRACEBACK"):
            raise
        _fail(error, 1)
    except SystemExit as exit:
        # typer's code for Ctrl-C, and the one of Ray's own handler.
        if exit.code in (130, signal.SIGTERM):
            print(
                "error: interrupted. Run the command again to go on.", file=sys.stderr, flush=True
            )
            # All is tidied up, but a thread that is still inside Ray would abort a normal exit.
            os._exit(1)
        raise
