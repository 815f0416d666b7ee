"""The command that shows and clears the cache.

What capsjax has put there is told by its names, since the folder may hold a user's files.
"""

import re
import shutil
from argparse import Namespace
from pathlib import Path

from capsjax.data.cache.location import cache_folder

_PARTS = {
    "downloads": "public datasets' archives",
    "prepared": "parsed recordings, which are made again from their files",
    "compiled": "programs, which are compiled again",
}
_REMADE = ("prepared", "compiled")  # a download can take hours, so it goes only when it is named
_KEY = r".+_[0-9a-f]{20}"  # a dataset's name, and a digest of one subject's files
# Paths within each part. A folder that matches is capsjax's with all that it holds.
_WRITTEN = {
    "downloads": r"([^/]+)/(\1|(DB\d_)?s\d+(_0)?|Subject_\d+|everyday)\.zip(\.part)?",
    "prepared": rf"emg_segments/{_KEY}|\.{_KEY}\.lock(\.lease)?",
    "compiled": r"[^/]+-[0-9a-f]{64}-(cache|atime)|\.lockfile"
    r"|xla_gpu_(kernel_cache_file|per_fusion_autotune_cache_dir)",
}


def cache(flags: Namespace) -> None:
    folder = cache_folder(str(flags.folder or ""))
    cleared = () if flags.clear is None else flags.clear or _REMADE
    print(folder)
    for name, note in _PARTS.items():
        written = written_in(folder / name)
        size = sum(map(_bytes_in, written))
        if name in cleared:
            for path in written:
                if path.is_dir() and not path.is_symlink():
                    shutil.rmtree(path)
                else:
                    path.unlink()
            is_empty = not _bytes_in(folder / name)
            note = "cleared" if is_empty else "cleared, but for what capsjax did not write"
        print(f"  {name:<9} {size / 1e6:>9,.1f} MB  {note}")


def written_in(part: Path) -> list[Path]:
    """Returns the files and folders that capsjax made in one `part` of a cache."""
    found = [
        path
        for path in (*part.glob("*"), *part.glob("*/*"))
        if re.fullmatch(_WRITTEN[part.name], path.relative_to(part).as_posix())
    ]
    if part.name == "downloads":  # a user may name an archive likewise, but leaves no lock by it
        return [path for path in found if any(path.parent.glob(".lock*"))]
    return found


def _bytes_in(path: Path) -> int:
    return sum(file.lstat().st_size for file in (path, *path.rglob("*")) if file.is_file())
