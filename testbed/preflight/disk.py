"""Whether downloads fit on the disk."""

import os
import shutil
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from testbed.errors import UserError
from testbed.preflight import gib

_SPARE_BYTES = 2**28  # For tokenizers, compiled kernels and logs.


class Download(NamedTuple):
    what: str
    size_bytes: int
    folder: Path  # It need not exist yet.
    setting: str  # What moves it elsewhere.


def check_disk(downloads: Iterable[Download]) -> None:
    """Those that go to one disk must fit there together."""
    disks = defaultdict[int, list[Download]](list)
    for download in filter(lambda download: download.size_bytes, downloads):
        what, _, folder, setting = download
        if not ((there := _existing(folder)).is_dir() and os.access(there, os.W_OK)):
            raise UserError(f"cannot write {what} to {folder}: set {setting} to another folder")
        disks[there.stat().st_dev].append(download)
    for together in disks.values():
        needed = sum(download.size_bytes for download in together) + _SPARE_BYTES
        if needed > (free := shutil.disk_usage(_existing(together[0].folder)).free):
            what = " and ".join(download.what for download in together)
            settings = " or ".join(download.setting for download in together)
            raise UserError(
                f"{what} would take {gib(needed)} of the disk at {together[0].folder}, which has {gib(free)} "
                f"free: make room, or set {settings} to a folder on a larger disk"
            )


def _existing(folder: Path) -> Path:
    folder = folder.absolute()
    return next(filter(os.path.exists, [folder, *folder.parents]))
