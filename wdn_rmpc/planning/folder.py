"""A folder that several runs may share, and whose files are replaced as a set."""

import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from wdn_rmpc.errors import InputError

LOCK, WORK = ".plan.lock", ".plan.new"
WAIT_S = 60  # the lock is held only to read or to write, which takes seconds


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """On entry, whatever a killed run left half done is finished or undone."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / LOCK, timeout=WAIT_S):
            _settle(folder)
            yield
    except Timeout:
        raise InputError(f"{folder}: another plan has held it for {WAIT_S} s. Stop that run, and try again.") from None
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write here ({error.strerror}). Close any program that has its files open, or choose "
            "another --out."
        ) from None


def replace_files(folder: Path, write: Callable[[Path], None]) -> None:
    """With all that `write` puts in an empty folder. The caller holds the lock.

    Files of two sets are never seen together. Without symbolic links, as on Windows, some are absent for an instant.
    """
    new, old, current = (folder / WORK / name for name in ("new", "old", "current"))
    try:
        new.mkdir(parents=True)
        write(new)
        names = sorted(path.name for path in new.iterdir())
        if _linked(folder, [name for name in names if (folder / name).exists()]):
            # Each name becomes a link to its old self, so that one rename turns them all.
            for name in names:
                _point(folder / name, Path(WORK, current.name, name), folder)
            _point(current, Path(new.name), folder)
        else:
            old.mkdir()
            for name in names:
                with suppress(FileNotFoundError):
                    (folder / name).replace(old / name)
            new.replace(current)
    except InputError as error:
        raise InputError(str(error).replace(str(new), str(folder))) from None
    finally:
        _settle(folder)


def _linked(folder: Path, names: Sequence[str]) -> bool:
    """Whether these files now have a second name in `old`, to which `current` points."""
    old, current = folder / WORK / "old", folder / WORK / "current"
    if os.name == "nt":
        return False
    try:
        old.mkdir()
        for name in names:
            os.link(folder / name, old / name)
        current.symlink_to(old.name)
    except OSError:
        shutil.rmtree(old, ignore_errors=True)
        return False
    return True


def _point(link: Path, target: Path, folder: Path) -> None:
    (made := folder / WORK / "link").symlink_to(target)
    made.replace(link)


def _settle(folder: Path) -> None:
    """Put the set that counts in place, as plain files."""
    if not (work := folder / WORK).exists():
        return
    source = work / "current" if (work / "current").exists() else work / "old"
    for path in sorted(source.glob("*")):
        path.replace(folder / path.name)
    for path in folder.iterdir():
        if path.is_symlink() and path.readlink().parts[:1] == (WORK,):  # to a file that the old set lacked
            path.unlink()
    if (work / "old").exists():  # it goes first, as it would count again without `current`
        shutil.rmtree(work / "old")
    shutil.rmtree(work)
