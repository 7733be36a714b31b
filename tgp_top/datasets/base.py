"""What the downloaded data sets share: finding raw files, and keeping the processed one."""

import contextlib
import hashlib
import http.client
import os
import shutil
import time
import urllib.error
import urllib.request
from email.utils import parsedate_to_datetime
from pathlib import Path

import torch
from torch_geometric.data import Data, HeteroData, InMemoryDataset
from torch_geometric.data.dataset import _repr

from tgp_top._files import atomic_write
from tgp_top._notices import warn
from tgp_top.datasets.tuple_data import TupleData
from tgp_top.typing import FilePath, Transform

_TIMEOUT = 30
# A busy server is asked again after these many seconds, or after as many as it names.
_BUSY = (429, 500, 502, 503, 504)
_PAUSES = (1, 2, 4)
_LONGEST_PAUSE = 60


def git_checksum(content: bytes) -> str:
    """The SHA-1 under which git stores a file."""
    return hashlib.sha1(b"blob %d\0" % len(content) + content, usedforsecurity=False).hexdigest()


def _pause(retry_after: str, default: float) -> float:
    """The header holds seconds or a date."""
    if retry_after.strip().isdecimal():
        return int(retry_after)
    with contextlib.suppress(ValueError):
        return max(0.0, parsedate_to_datetime(retry_after).timestamp() - time.time())
    return default


def _fetch(url: str, pauses: tuple[float, ...] = _PAUSES) -> bytes:
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT) as response:
            return response.read()
    except urllib.error.HTTPError as error:
        error.close()
        if error.code not in _BUSY or not pauses:
            raise
        pause = _pause(error.headers.get("Retry-After", ""), pauses[0])
        if pause > _LONGEST_PAUSE:
            raise OSError(f"{error}; the server asks for a wait of {pause:.0f} s") from error
    time.sleep(pause)
    return _fetch(url, pauses[1:])


def download(url: str, checksum: str, path: Path) -> None:
    """Writes ``path`` only once the whole file has come and matches its checksum."""
    try:
        content = _fetch(url)
        if git_checksum(content) != checksum:
            raise OSError("its checksum does not match")
    except (OSError, http.client.HTTPException) as error:
        raise OSError(
            f"could not download {url}: {error}. Put {path.name} in {path.parent} by hand, or "
            "set TGP_TOP_DATA to a folder that holds it"
        ) from error
    with atomic_write(path) as file:
        file.write(content)


class TupleDataset(InMemoryDataset):
    """Takes raw files from ``TGP_TOP_DATA`` where that is set, and downloads them otherwise."""

    #: The address that the raw files' names are added to.
    url: str
    #: The folder under ``TGP_TOP_DATA``.
    folder: str
    checksums: dict[str, str]

    def __init__(
        self,
        root: FilePath,
        name: str,
        transform: Transform,
        pre_transform: Transform,
        force_reload: bool,
    ) -> None:
        self.name = name
        super().__init__(
            os.fspath(root), transform, pre_transform, log=False, force_reload=force_reload
        )
        # `InMemoryDataset.load` falls back to full pickle, which can run code from the file.
        stored = torch.load(self.processed_paths[0], weights_only=True)
        self.data = (TupleData if "_global_store" in stored else Data).from_dict(stored)

    @property
    def raw_dir(self) -> str:
        return os.path.join(self.root, self.name, "raw")

    @property
    def processed_dir(self) -> str:
        return os.path.join(self.root, self.name, "processed")

    @property
    def processed_file_names(self) -> str:
        return "data.pt"

    @property
    def has_download(self) -> bool:
        # A processed data set opens without its raw files.
        return self.force_reload or not os.path.exists(self.processed_paths[0])

    def download(self) -> None:
        shared = os.environ.get("TGP_TOP_DATA")
        for path in map(Path, self.raw_paths):
            if path.exists():
                continue
            if not shared:
                download(f"{self.url}/{path.name}", self.checksums[path.name], path)
                continue
            source = Path(shared, self.folder, path.name)
            if not source.is_file():
                raise FileNotFoundError(
                    f"TGP_TOP_DATA is set, but {source} does not exist. Put the file there or in "
                    f"{path.parent}, or unset TGP_TOP_DATA to download it"
                )
            with source.open("rb") as original, atomic_write(path) as file:
                shutil.copyfileobj(original, file)

    def build(self) -> HeteroData:
        raise NotImplementedError

    def _process(self) -> None:
        """As PyG's, which reads the text that describes each transform with full pickle."""
        texts = {name: _repr(getattr(self, name)) for name in ("pre_transform", "pre_filter")}
        paths = {name: Path(self.processed_dir, f"{name}.pt") for name in texts}
        if self.force_reload or not os.path.exists(self.processed_paths[0]):
            os.makedirs(self.processed_dir, exist_ok=True)
            self.process()
            for name, path in paths.items():
                with atomic_write(path) as file:
                    torch.save(texts[name], file)
        for name, path in paths.items():
            if path.exists() and torch.load(path, weights_only=True) != texts[name]:
                warn(
                    f"{self.processed_dir} was made with another `{name}`, and is used as it is. "
                    "Pass force_reload=True to process the data again"
                )

    def process(self) -> None:
        data = TupleData.from_dict(self.build().to_dict())
        if self.pre_transform is not None:
            data = self.pre_transform(data)
        if not isinstance(data, Data | HeteroData):
            raise TypeError(
                f"pre_transform must return a Data or a HeteroData, got {type(data).__name__}. "
                "Apply a split to the data set's item instead"
            )
        with atomic_write(self.processed_paths[0]) as file:
            torch.save(data.to_dict(), file)
