"""What a command checks of a folder before it does the work that it will save there."""

import shutil
import uuid
from pathlib import Path

from capsjax.errors import InputError

# What a system puts on an empty disk, or in a folder that has been looked at.
_SYSTEM_NAMES = {
    "lost+found",
    "System Volume Information",
    "$RECYCLE.BIN",
    "desktop.ini",
    "Thumbs.db",
}


def visible_names(folder: Path) -> set[str]:
    """Returns the names in a folder, without those that are hidden or the system's."""
    return {path.name for path in folder.iterdir() if path.name[0] != "."} - _SYSTEM_NAMES


def check_writable(folder: Path) -> None:
    """Refuses a folder that cannot be made or written in, and leaves nothing behind.

    It tries, since permissions say nothing of a read-only disk or a network's rules.
    """
    whole = folder.resolve()
    nearest = next((path for path in (whole, *whole.parents) if path.exists()), whole)
    trial = nearest / f".{uuid.uuid4().hex[:8]}"
    try:
        (trial / whole.relative_to(nearest)).mkdir(parents=True)
    except OSError as error:
        raise InputError(
            f"Nothing can be saved in {folder} ({error.strerror or error}); choose another folder."
        ) from error
    finally:
        shutil.rmtree(trial, ignore_errors=True)
