"""What all our Zarr stores share, and all their access to file systems and object stores."""

# Every name here is imported in order to be exported.
# ruff: noqa: F401
# mypy: implicit-reexport
from mssm_dist.store.array_reading import digest, open_array, read
from mssm_dist.store.array_writing import create_array, put_bytes, write_array, write_part
from mssm_dist.store.connection import UnreachableStoreError
from mssm_dist.store.folder import NO_ROOM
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
