"""Messages for memory or disk space that has run out, whichever library noticed it."""

import errno

from mssm_dist.errors import InputError
from mssm_dist.memory import out_of_memory

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Under `ulimit -v`, there may be no room for a thread's stack or for a library.
_NO_MEMORY = ("can't start new thread", "failed to map segment", "std::bad_alloc")


def explanation(error: BaseException | None) -> str | None:
    """The message for an error that a lack of resources has caused, and None for any other."""
    if error is None or isinstance(error, InputError):
        return None
    number = error.errno if isinstance(error, OSError) else None
    lacks_memory = isinstance(error, MemoryError) or number == errno.ENOMEM
    if lacks_memory or any(sign in str(error) for sign in _NO_MEMORY):
        return out_of_memory(error)
    if isinstance(error, OSError) and number in _NO_ROOM:
        file = error.filename or "a file"
        return f"Cannot write {file}: {error.strerror}. Make room on the disk."
    if "No usable temporary directory" in str(error):
        return "No temporary folder can be written. Make room on the disk, or set TMPDIR."
    if number in (errno.EMFILE, errno.ENFILE):
        return "Too many files are open. Raise `ulimit -n`, or use fewer workers."
    return explanation(error.__cause__ or error.__context__)
