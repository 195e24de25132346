"""The fsspec file system behind a URL, and its failures in words that hold no credentials."""

import os
import threading
from functools import lru_cache
from typing import Any

from mssm_dist.errors import InputError

_S3 = ("s3", "s3a")
_KEYS = "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
_NO_CREDENTIALS = f"no credentials were found. Set {_KEYS}, here and for every worker"
_REFUSED = f"access was refused. Check the credentials (for S3: {_KEYS}) and their permissions"
_NO_ANSWER = "the server does not answer. Check the network and, for S3, AWS_ENDPOINT_URL"
# By S3's error code, or by the name of the exception's class or of one of its bases.
_PROBLEMS = {
    "NoSuchBucket": "the bucket does not exist. Check its name, or create it",
    "ParamValidationError": "that is no valid name for a bucket. Check its spelling",
    "NoCredentialsError": _NO_CREDENTIALS,
    "PartialCredentialsError": _NO_CREDENTIALS,
    "ProfileNotFound": "the profile in AWS_PROFILE does not exist. Check its name",
    "ExpiredToken": "the credentials have expired. Renew them",
    "PermissionError": _REFUSED,
    "ConnectionError": _NO_ANSWER,
    "TimeoutError": _NO_ANSWER,
    "NotImplementedError": "its protocol cannot do that. Use a folder or an object store",
}
_THROTTLED = ("429", "SlowDown", "TooManyRequests")
_connecting = threading.Lock()


class UnreachableStoreError(InputError):
    """A store cannot be reached, which says nothing about its content."""


def file_system(url: str) -> Any:
    """The file system for `url`, one for each process, server and set of AWS variables."""
    protocol, _, rest = url.partition("://")
    settings = frozenset((name, os.environ[name]) for name in os.environ if name[:4] == "AWS_")
    with _connecting:
        return _connect(protocol, rest.partition("/")[0], (os.getpid(), hash(settings)))


@lru_cache(maxsize=16)
def _connect(protocol: str, host: str, _cache_key: object) -> Any:
    import fsspec

    try:
        fsspec.get_filesystem_class(protocol)
    except ValueError:
        raise UnreachableStoreError(
            f"{protocol}:// is no protocol that fsspec knows. Use a path, or a URL such as "
            "'s3://bucket/study.zarr'."
        ) from None
    except ImportError as error:
        raise UnreachableStoreError(_not_installed(protocol, error)) from None
    system, _ = fsspec.url_to_fs(f"{protocol}://{host}", skip_instance_cache=True)
    # Results are read while other processes write them. Not every class takes this as an option.
    system.dircache.use_listings_cache = False
    return system


def _not_installed(protocol: str, error: ImportError) -> str:
    if protocol not in _S3:
        return f"{protocol}:// needs a package that is not installed. {error}."
    return (
        "S3 needs the extra 's3', here and on every worker. In a checkout of mssm-dist, run: "
        "pip install '.[s3]'"
    )


def error_code(error: BaseException) -> str | None:
    """S3's own code for a failure, which s3fs keeps in the cause of its exception."""
    response = getattr(error.__cause__ or error, "response", None)
    return response.get("Error", {}).get("Code") if isinstance(response, dict) else None


def is_throttled(error: Exception) -> bool:
    """Whether the server asks for a slower pace. gcsfs gives the HTTP status as `code`."""
    response = getattr(error.__cause__ or error, "response", None)
    details = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
    codes = (error_code(error), details.get("HTTPStatusCode"), getattr(error, "code", None))
    return any(str(code) in _THROTTLED for code in codes)


def unreachable(url: str, error: Exception) -> UnreachableStoreError:
    """The error for a failed request. A client's own text can quote keys, so it is left out."""
    code = error_code(error)
    names = [code, *(kind.__name__ for kind in type(error).__mro__)]
    other = f"the request failed with {code or names[1]}. Check the server and its settings"
    problem = next((_PROBLEMS[name] for name in names if name in _PROBLEMS), other)
    return UnreachableStoreError(f"Cannot use {url}: {problem}.")
