"""Replacing a whole folder in one step."""

import ctypes
import os
import shutil
import sys
from pathlib import Path

_CURRENT_FOLDER, _EXCHANGE = -100, 2  # Linux's AT_FDCWD; its RENAME_EXCHANGE and macOS's RENAME_SWAP


def _exchanged(first: Path, second: Path) -> bool:
    if sys.platform not in ("linux", "darwin"):
        return False
    library, names = ctypes.CDLL(None), (os.fsencode(first), os.fsencode(second))
    if hasattr(library, "renameat2"):
        return not library.renameat2(_CURRENT_FOLDER, names[0], _CURRENT_FOLDER, names[1], _EXCHANGE)
    return hasattr(library, "renamex_np") and not library.renamex_np(*names, _EXCHANGE)


def swap_folders(new: Path, folder: Path) -> None:
    """Put `new` in the place of `folder`, and what was there in the place of `new`.

    Where the system cannot do that at once, a kill between the renames leaves the old state in `<new>.old`.
    """
    if not _exchanged(new, folder):
        aside = folder.rename(new.with_name(f"{new.name}.old"))
        new.rename(folder)
        aside.rename(new)


def carry_over(folder: Path, new: Path, stale: tuple[str, ...]) -> None:
    """Link into `new` whatever `folder` has and it has not, but for names that match a pattern in `stale`."""

    def link(source: str, destination: str) -> None:
        try:
            os.link(source, destination)
        except OSError:
            shutil.copy2(source, destination)

    for entry in folder.iterdir():
        if (new / entry.name).exists() or any(map(entry.match, stale)):
            continue
        if entry.is_symlink():
            (new / entry.name).symlink_to(entry.readlink())
        elif entry.is_dir():
            shutil.copytree(entry, new / entry.name, symlinks=True, copy_function=link)
        else:
            link(str(entry), str(new / entry.name))
