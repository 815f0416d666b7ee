"""What capsjax has put in a cache, told by its names, since the folder may hold a user's files."""

import re
from pathlib import Path

_KEY = r".+_[0-9a-f]{20}"  # a dataset's name, and a digest of one subject's files
# Paths within each part. A folder that matches is capsjax's with all that it holds.
_WRITTEN = {
    "downloads": r"([^/]+)/(\1|(DB\d_)?s\d+(_0)?|Subject_\d+)\.zip(\.part)?",
    "prepared": rf"emg_segments/{_KEY}|\.{_KEY}\.lock(\.lease)?",
    "compiled": r"[^/]+-[0-9a-f]{64}-(cache|atime)|\.lockfile"
    r"|xla_gpu_(kernel_cache_file|per_fusion_autotune_cache_dir)",
}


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
