"""How both commands end: users' mistakes as a few lines on standard error, never a traceback."""

import os
import sys
from collections.abc import Callable

from pis.core.errors import PisError


def complain(kind: str, message: str) -> None:
    sys.stdout.flush()
    print(f"{kind}: {message}", file=sys.stderr)


def show_warnings(lines: list[str], most: int = 4) -> None:
    for line in lines[:most]:
        complain("Warning", line)
    if len(lines) > most:
        complain("Warning", f"{len(lines) - most} more are in report.html.")


def exit_status(command: Callable[[], int]) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        return command()
    except PisError as error:
        complain("Error", str(error))
    except KeyboardInterrupt as interruption:
        complain("Interrupted", str(interruption) or "nothing more was written.")
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except MemoryError:
        complain("Error", "Out of memory. Use fewer particles or workers.")
    except OSError as error:
        complain("Error", f"{error.filename or 'A file'}: {error.strerror}.")
    return 1
