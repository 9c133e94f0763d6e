"""Choosing a device, a precision and a chunk size."""

import torch

from ddiff.core.errors import DdiffError, require, require_choice

Device = str | torch.device

# Entries of a [rows, states] tensor that are held at once. The head computes a chunk, large enough for an
# efficient matrix product. The arithmetic after it takes a piece at a time, which on a CPU fits the cache.
CHUNKS = {"cpu": (1 << 23, 1 << 19), "cuda": (1 << 26, 1 << 26)}


def resolve_device(name: Device = "auto") -> torch.device:
    """`auto` is CUDA when there is one."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        raise DdiffError(f"device={name} is unknown. Choose from: auto, cpu, cuda, cuda:N.") from None
    require(device.type in ("cpu", "cuda"), f"device={name} is not supported: ddiff runs on cpu and cuda.")
    if device.type == "cpu":
        return torch.device("cpu")
    count = torch.cuda.device_count()
    require((device.index or 0) < count, f"device={name}, but PyTorch sees {count} CUDA devices. Use device=cpu.")
    return torch.device("cuda", torch.cuda.current_device() if device.index is None else device.index)


def resolve_precision(name: str, device: torch.device) -> torch.dtype:
    """`auto` is bfloat16 where the hardware computes in it, and float32 elsewhere."""
    require_choice("precision", name, ("auto", "float32", "bfloat16"))
    if name != "auto":
        return getattr(torch, name)
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = torch.cpu._is_avx512_bf16_supported()
    return torch.bfloat16 if native else torch.float32


def inference_precision(device: Device, on_cuda: str = "auto") -> str:
    """A CPU samples and evaluates in float32, so that its figures do not depend on its model."""
    return on_cuda if resolve_device(device).type == "cuda" else "float32"


def chunk_elements(device: torch.device) -> int:
    return CHUNKS[device.type][0]


def chunk_rows(device: torch.device, states: int) -> tuple[int, int]:
    """The rows in a chunk and in a piece."""
    chunk, piece = CHUNKS[device.type]
    return max(1, chunk // states), max(1, piece // states)


def read_counts(*masks: torch.Tensor) -> list[int]:
    """The number of true entries of each mask, in a single read from the device."""
    return torch.stack([mask.sum() for mask in masks]).tolist()


def true_indices(mask: torch.Tensor, count: int) -> tuple[torch.Tensor, ...]:
    """`mask.nonzero(as_tuple=True)` for a known count, which spares the wait for the device."""
    return torch.nonzero_static(mask, size=count).unbind(-1)
