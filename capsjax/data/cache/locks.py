"""A lock between processes that a killed holder does not keep, on any file system."""

import errno
from pathlib import Path

import filelock

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP)
_LEASE_SECONDS = 10.0


def acquire(path: Path, wait: bool = True) -> filelock.AcquireReturnProxy:
    """Takes the lock, and returns a context that releases it.

    Some Lustre and FUSE mounts have no `flock`. There the holder keeps renewing a lease, which
    another process takes over once it has seen no renewal for a while.

    Raises:
        filelock.Timeout: If another process holds it, unless `wait` is set.
    """
    try:
        # The file marks a folder as capsjax's, and Windows would otherwise lose it on release.
        lock = filelock.FileLock(path, fallback_to_soft=False, preserve_lock_file=True)
        return lock.acquire(timeout=-1 if wait else 0)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    lease = filelock.SoftFileLease(f"{path}.lease", lease_duration=_LEASE_SECONDS)
    return lease.acquire(timeout=-1 if wait else 1.5 * _LEASE_SECONDS)
