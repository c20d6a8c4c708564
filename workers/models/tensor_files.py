"""The tensors in a source's files, under the names that they have there."""

from pathlib import Path

import torch
from safetensors import safe_open

from workers.errors import InputError, describe
from workers.models.locate import weight_files
from workers.plan import Source

FLOATS = {"BF16": torch.bfloat16, "F16": torch.float16, "F32": torch.float32, "F64": torch.float64}


class StoredTensors:
    """A source's weight files. Opening them reads their headers alone."""

    def __init__(self, source: Source) -> None:
        self.headers: dict[str, torch.Tensor] = {}  # meta tensors: a shape and a dtype
        self._paths: dict[str, Path] = {}
        self._unmappable: dict[Path, dict[str, torch.Tensor]] = {}
        for path in weight_files(source):
            header = _header(source, path)
            self.headers |= header
            self._paths |= dict.fromkeys(header, path)

    def read(self, key: str) -> torch.Tensor:
        """Read one tensor. It may be mapped from the file, so copy it to keep it."""
        path = self._paths[key]
        tensor: torch.Tensor
        if path.suffix == ".safetensors":
            with safe_open(path, framework="pt") as file:
                tensor = file.get_tensor(key)
        elif _is_zip(path):
            tensor = torch.load(path, map_location="cpu", weights_only=True, mmap=True)[key]
        else:
            if path not in self._unmappable:
                self._unmappable[path] = torch.load(path, map_location="cpu", weights_only=True)
            tensor = self._unmappable[path][key]
        return tensor.detach()


def _header(source: Source, path: Path) -> dict[str, torch.Tensor]:
    try:
        if path.suffix != ".safetensors":
            loaded = torch.load(path, map_location="meta", weights_only=True, mmap=_is_zip(path))
            return {key: value for key, value in loaded.items() if isinstance(value, torch.Tensor)}
        with safe_open(path, framework="pt") as file:
            slices = {key: file.get_slice(key) for key in file.keys()}  # noqa: SIM118
            return {
                key: torch.empty(
                    part.get_shape(), dtype=FLOATS.get(part.get_dtype(), torch.int64), device="meta"
                )
                for key, part in slices.items()
            }
    except Exception as error:
        if b"\noid sha256:" in _start(path):
            raise InputError(
                f"{source.key}: {path} is a Git LFS pointer, and not the weights. Run `git lfs "
                "pull` in its folder."
            ) from None
        raise InputError(
            f"{source.key}: {path} is not a whole weights file ({describe(error)}). Fetch it again."
        ) from None


def _is_zip(path: Path) -> bool:
    """torch's format from before 2020 cannot be mapped."""
    return _start(path).startswith(b"PK")


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(200)
