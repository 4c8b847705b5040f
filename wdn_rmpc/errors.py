"""The errors that users are meant to see, and help in wording them."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path


class InputError(ValueError):
    """Bad input. The message names the file, the place and the fix."""


class RunError(RuntimeError):
    """Some runs failed. The others are saved."""

    def __init__(self, failures: Mapping[str, str], folder: Path) -> None:
        lines = [f"Run {key} failed: {reason}" for key, reason in list(failures.items())[:5]]
        more = f"{len(failures)} failed in all; see the .error.txt files in {folder / 'runs'}."
        super().__init__("\n".join([*lines, f"{more} The same command tries those again, and keeps the rest."]))


def suggest(wrong: str, known: Iterable[str]) -> str:
    """A sentence with the nearest right spelling, or else the choices."""
    names = list(known)
    folded = {name.casefold(): name for name in names}
    if close := get_close_matches(wrong.casefold(), folded, n=1):
        return f"Did you mean '{folded[close[0]]}'?"
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}."


def one_line(error: Exception) -> str:
    reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return " ".join(reason.split())


def missing_extra(need: str, extra: str) -> InputError:
    """pip adds an extra to the copy that is installed, whether that came from a wheel or from the source."""
    return InputError(f'{need}. Install the extra with: pip install "wdn-rmpc[{extra}]"')
