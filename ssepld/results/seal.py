"""A checksum of a whole file, kept behind its end.

HDF5 records its own length, and its readers ignore what follows. So a SHA-256 of every byte can go
there, and the file stays plain netCDF. It covers values, coordinates, attributes and HDF5's own
structure, and is checked before HDF5 reads any of it. A checksum in an attribute would follow the
dataset into files that other programs write, and wrongly condemn them.
"""

from __future__ import annotations

import hashlib

_TAG = b"\nssepld sha256 "
_LENGTH = len(_TAG) + 2 * hashlib.sha256().digest_size
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: Where each version of HDF5's superblock has the length of the file, in eight bytes.
_LENGTH_AT = {b"\0": 40, b"\1": 44, b"\2": 28, b"\3": 28}


def seal_of(content: bytes | memoryview) -> bytes:
    """Give what is to be written after the content."""
    return _TAG + hashlib.sha256(content).hexdigest().encode()


def is_broken(file: bytes) -> bool:
    """Say whether a file has a seal that does not fit. One that was never sealed cannot tell."""
    at = _LENGTH_AT.get(file[8:9]) if file.startswith(_SIGNATURE) else None
    has_room = at and int.from_bytes(file[at : at + 8], "little") + _LENGTH == len(file)
    is_sealed = has_room or file[-_LENGTH:].startswith(_TAG)  # damage may have hit either sign
    return bool(is_sealed) and file[-_LENGTH:] != seal_of(memoryview(file)[:-_LENGTH])
