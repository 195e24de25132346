"""What all our Zarr stores share, and all their access to file systems and object stores."""

from mssm_dist.store.array_reading import digest, open_array, read
from mssm_dist.store.array_writing import create_array, put_bytes, write_array, write_part
from mssm_dist.store.connection import UnreachableStoreError
from mssm_dist.store.groups import (
    KIND_KEY,
    VERSION_KEY,
    Array,
    DamagedStoreError,
    Format,
    building,
    check_vacant,
    damaged,
    kind_at,
    open_store,
)
from mssm_dist.store.locations import Location, beside, is_url, locate, seen_from

__all__ = [
    "KIND_KEY",
    "VERSION_KEY",
    "Array",
    "DamagedStoreError",
    "Format",
    "Location",
    "UnreachableStoreError",
    "beside",
    "building",
    "check_vacant",
    "create_array",
    "damaged",
    "digest",
    "is_url",
    "kind_at",
    "locate",
    "open_array",
    "open_store",
    "put_bytes",
    "read",
    "seen_from",
    "write_array",
    "write_part",
]
