"""The model file: a safetensors file that holds one tree of plain values and tensors."""

import hashlib
import json
import os
from typing import Any, BinaryIO

import safetensors.torch
import torch
from torch import Tensor

from tgp_top._files import atomic_write
from tgp_top.model.storage.migrations import MIGRATIONS
from tgp_top.typing import Device, FilePath

FORMAT = "tgp-top"
VERSION = 4
_BLANK = "0" * 64
_TREE = "tree"
_REFERENCE = "$tensor"
_MAX_HEADER = 2**26


def _digest(file: BinaryIO, head: int, recorded: str) -> str:
    """The SHA-256 of a file, with zeros in the place of the checksum that its header records."""
    file.seek(0)
    digest = hashlib.sha256(file.read(head).replace(recorded.encode(), _BLANK.encode(), 1))
    while piece := file.read(2**20):
        digest.update(piece)
    return digest.hexdigest()


def _stored_type(tensor: Tensor) -> torch.dtype:
    """Indices into small graphs take 16 bits. A large graph's stay as they are, to be mapped."""
    if tensor.dtype == torch.long and tensor.numel() and 0 <= tensor.min() <= tensor.max() < 2**15:
        return torch.int16
    return tensor.dtype


def write_model(tree: dict[str, Any], path: FilePath) -> None:
    names: dict[int, str] = {}
    tensors: dict[str, Tensor] = {}

    def reference(value: object) -> dict[str, str]:
        if not isinstance(value, Tensor):
            raise TypeError(f"a model file cannot hold a {type(value).__name__}")
        if id(value) not in names:
            names[id(value)] = name = str(len(names))
            tensors[name] = value.detach().to("cpu", _stored_type(value), copy=True).contiguous()
        return {_REFERENCE: names[id(value)]}

    text = json.dumps(tree, default=reference).encode()
    tensors[_TREE] = torch.frombuffer(bytearray(text), dtype=torch.uint8)
    metadata = {"format": FORMAT, "version": str(VERSION), "sha256": _BLANK}
    content = memoryview(safetensors.torch.save(tensors, metadata))
    end = 8 + int.from_bytes(content[:8], "little")
    # safetensors lists the metadata in another order each time.
    header = json.dumps(json.loads(bytes(content[8:end])), sort_keys=True, separators=(",", ":"))
    head = bytes(content[:8]) + header.encode().ljust(end - 8)
    digest = hashlib.sha256(head)
    digest.update(content[end:])
    with atomic_write(path) as file:
        file.write(head.replace(_BLANK.encode(), digest.hexdigest().encode()))
        file.write(content[end:])


def _checked_version(file: BinaryIO, path: FilePath) -> int:
    foreign = f"{path} is not a tgp-top model file"
    start = file.read(10)
    size = os.fstat(file.fileno()).st_size
    length = int.from_bytes(start[:8], "little")
    if not start:
        raise ValueError(f"{foreign}: it is empty")
    if not b'{"'.startswith(start[8:]) or length > _MAX_HEADER:
        raise ValueError(foreign)
    if size < 8 + length:
        raise ValueError(f"{path} is truncated: it ends inside its header")
    file.seek(8)
    try:
        header = json.loads(file.read(length))
        metadata = header.pop("__metadata__", {})
        ours = metadata.get("format") == FORMAT
        if ours:
            version = int(metadata["version"])
            recorded = str(metadata["sha256"])
            end = 8 + length + max(int(entry["data_offsets"][1]) for entry in header.values())
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise ValueError(f"{path} is damaged: its header cannot be read") from None
    if not ours:
        raise ValueError(f"{foreign}: it is a safetensors file of another kind")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the {VERSION} that "
            "this tgp-top reads. Upgrade tgp-top"
        )
    if size < end:
        raise ValueError(f"{path} is truncated: it has {size:,} of {end:,} bytes")
    if _digest(file, 8 + length, recorded) != recorded:
        raise ValueError(f"{path} is damaged or was altered: its checksum does not match")
    return version


def _tensors(path: FilePath, device: Device, mmap: bool) -> tuple[dict[str, Tensor], int]:
    with open(path, "rb") as file:
        version = _checked_version(file, path)
        try:
            stored = safetensors.torch.load_file(path)
        except safetensors.SafetensorError as error:
            raise ValueError(f"{path} is damaged: {error}") from None
        if not os.path.samestat(os.fstat(file.fileno()), os.stat(path)):
            return _tensors(path, device, mmap)  # A save replaced it after the check.
    # A copy is aligned as the tensor was when saved, and kernels round by alignment.
    doubles = "cpu" if device is not None and torch.device(device).type == "mps" else device
    moved = {
        name: t.to(doubles if t.dtype == torch.double else device, copy=not mmap)
        for name, t in stored.items()
        if name != _TREE
    }
    moved |= {name: t.long() for name, t in moved.items() if t.dtype == torch.int16}
    return stored | moved, version


def read_model(path: FilePath, device: Device, *, mmap: bool = False) -> dict[str, Any]:
    """With ``mmap``, tensors on the CPU stay in the file, and all processes share their pages."""
    tensors, version = _tensors(path, device, mmap)
    try:
        text = tensors.pop(_TREE).numpy().tobytes()

        def resolve(node: dict[str, Any]) -> Any:
            name = node.get(_REFERENCE)
            return tensors[name] if isinstance(name, str) else node

        tree = json.loads(text, object_hook=resolve)
        for older in range(version, VERSION):
            MIGRATIONS[older](tree)
        return tree
    except (LookupError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
