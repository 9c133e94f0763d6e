"""A bidirectional transformer with rotary positions, on PyTorch's own attention."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ddiff.core.errors import require, require_choice, require_counts
from ddiff.scores.network import Network

SIZES = {
    "micro": {"blocks": 2, "width": 64, "heads": 4, "time_width": 32},
    "tiny": {"blocks": 4, "width": 128, "heads": 4, "time_width": 64},
    "mini": {"blocks": 4, "width": 256, "heads": 4, "time_width": 64},
    "small": {"blocks": 12, "width": 768, "heads": 12, "time_width": 128},
    "medium": {"blocks": 24, "width": 1024, "heads": 16, "time_width": 128},
}
MAX_BLOCK_PARAMETERS = 20e9
PLACE_WAVES = 16
WIDEST_CONVOLUTION = 63


@dataclass
class ModelConfig:
    """The `model.*` keys. The defaults are the size `tiny`."""

    blocks: int = 4
    width: int = 128
    heads: int = 4
    time_width: int = 64
    parameterization: str = "posterior"
    time_conditioning: bool | None = None  # by default, on unless the noise is absorbing
    time_features: str = "log"  # waves in log t, or in t itself (`linear`) as published SEDD models have
    qk_norm: bool = True
    absolute_positions: bool = True  # with rotary ones alone, all the masks of a blank sequence look alike
    tanh_gelu: bool = False
    dropout: float = 0.0
    convolution: int = 0  # the width of a depthwise convolution in each block, or 0 for none

    def __post_init__(self) -> None:
        require_counts("model.", blocks=self.blocks, width=self.width, heads=self.heads, time_width=self.time_width)
        require(self.width % (2 * self.heads) == 0, "model.width must be a multiple of twice model.heads.")
        require(12 * self.blocks * self.width**2 <= MAX_BLOCK_PARAMETERS, "The limit is 20 billion parameters.")
        require(0 <= self.dropout < 1, f"model.dropout must be in [0, 1), not {self.dropout}.")
        require(
            self.convolution in (0, *range(1, WIDEST_CONVOLUTION + 1, 2)),
            f"model.convolution must be 0, or an odd width up to {WIDEST_CONVOLUTION}, not {self.convolution}.",
        )
        require_choice("model.parameterization", self.parameterization, ("posterior", "direct"))
        require_choice("model.time_features", self.time_features, ("log", "linear"))

    @classmethod
    def sized(cls, size: str, **changes: object) -> "ModelConfig":
        require_choice("model", size, SIZES)
        return cls(**{**SIZES[size], **changes})  # type: ignore[arg-type]


def _zeroed(layer: nn.Linear) -> nn.Linear:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def _frequencies(count: int, device: torch.device) -> Tensor:
    return torch.exp(torch.arange(count, device=device) * (-math.log(10000) / count))


def _waves(angles: Tensor) -> Tensor:
    return torch.cat([angles.cos(), angles.sin()], -1).float()


class TimeEmbedding(nn.Sequential):
    def __init__(self, config: ModelConfig) -> None:
        self.logarithmic = config.time_features == "log"
        self.waves, width = 16 if self.logarithmic else 128, config.time_width
        super().__init__(nn.Linear(2 * self.waves, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())

    def forward(self, t: Tensor) -> Tensor:
        if self.logarithmic:
            angles = t.clamp(min=1e-12).log()[:, None] * torch.linspace(0.05, 2, self.waves, device=t.device)
        else:
            angles = t[:, None] * _frequencies(self.waves, t.device)
        return super().forward(_waves(angles))


class Norm(nn.Module):
    """Layer norm that the time shifts and scales. It also returns the gate of its branch, if it has one."""

    def __init__(self, config: ModelConfig, gated: bool) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(config.width))
        self.parts = 2 + gated
        self.modulation = None
        if config.time_conditioning:
            self.modulation = _zeroed(nn.Linear(config.time_width, self.parts * config.width))
            nn.init.ones_(self.modulation.bias[2 * config.width :])

    def forward(self, h: Tensor, time: Tensor | None) -> tuple[Tensor, Tensor | None]:
        h = F.layer_norm(h, self.weight.shape, self.weight)
        if self.modulation is None:
            return h, None
        shift, scale, *gate = self.modulation(time)[:, None].chunk(self.parts, -1)
        return torch.addcmul(shift, h, 1 + scale), gate[0] if gate else None


class Attention(nn.Module):
    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.heads = config.heads
        self.qkv = nn.Linear(config.width, 3 * config.width, bias=False)
        self.out = _zeroed(nn.Linear(config.width, config.width, bias=False))
        self.sharpness = nn.Parameter(torch.full((config.heads, 1), 1.25)) if config.qk_norm else None

    def forward(self, h: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        qk, v = rearrange(self.qkv(h), "b d (part head c) -> b d part head c", part=3, head=self.heads).split([2, 1], 2)
        if self.sharpness is not None:
            qk = qk * (self.sharpness * qk.shape[-1] ** 0.5 / qk.norm(dim=-1, keepdim=True).clamp(min=1e-6))
        qk = torch.addcmul(qk * cos, qk.roll(qk.shape[-1] // 2, -1), sin).to(v.dtype)
        q, k, v = (part.transpose(1, 2) for part in (*qk.unbind(2), v.squeeze(2)))
        return self.out(rearrange(F.scaled_dot_product_attention(q, k, v), "b head d c -> b d (head c)"))


class Convolution(nn.Conv1d):
    """Mixes each feature with its neighbours along the sequence. Attention is slow to learn that by itself."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__(config.width, config.width, config.convolution, groups=config.width, bias=False)

    def forward(self, h: Tensor) -> Tensor:
        image, kernel = h.mT[:, :, None], self.weight[:, :, None]  # as an image, the features can stay last in memory
        return F.conv2d(image, kernel, padding=(0, kernel.shape[-1] // 2), groups=self.groups)[:, :, 0].mT


class Block(nn.Module):
    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        width = config.width
        self.attention_norm, self.attention = Norm(config, gated=True), Attention(config)
        self.convolution = Convolution(config) if config.convolution else None
        self.mlp_norm = Norm(config, gated=True)
        self.mlp = nn.Sequential(
            nn.Linear(width, 4 * width),
            nn.GELU("tanh" if config.tanh_gelu else "none"),
            _zeroed(nn.Linear(4 * width, width)),
        )
        self.dropout = nn.Dropout(config.dropout)

    def _add(self, h: Tensor, branch: Tensor, gate: Tensor | None) -> Tensor:
        return h + self.dropout(branch) if gate is None else torch.addcmul(h, self.dropout(branch), gate)

    def forward(self, h: Tensor, time: Tensor | None, cos: Tensor, sin: Tensor) -> Tensor:
        normed, gate = self.attention_norm(h, time)
        if self.convolution is not None:
            nearby = self.convolution(normed)
            h, normed = h + nearby, normed + nearby
        h = self._add(h, self.attention(normed, cos, sin), gate)
        normed, gate = self.mlp_norm(h, time)
        return self._add(h, self.mlp(normed), gate)


class Transformer(Network):
    """Reads `states` kinds of token and gives `outputs` logits at each position."""

    def __init__(self, config: ModelConfig, states: int, outputs: int) -> None:
        super().__init__()
        self.config, self.uses_time = config, bool(config.time_conditioning)
        self.recompute = False  # activation checkpointing
        self.embedding = nn.Embedding(states, config.width)
        self.place = (
            _zeroed(nn.Linear(2 * PLACE_WAVES, config.width, bias=False)) if config.absolute_positions else None
        )
        self.time = TimeEmbedding(config) if self.uses_time else None
        self.blocks = nn.ModuleList(Block(config) for _ in range(config.blocks))
        self.norm = Norm(config, gated=False)
        self.head = _zeroed(nn.Linear(config.width, outputs))

    def hidden_matrices(self) -> set[str]:
        """The names of the weights that map features to features."""
        blocks = self.blocks.named_modules(prefix="blocks")
        return {f"{name}.weight" for name, layer in blocks if isinstance(layer, nn.Linear) and "norm" not in name}

    def trunk(self, x: Tensor, t: Tensor) -> Tensor:
        half = self.config.width // self.config.heads // 2
        positions = torch.arange(x.shape[1], device=x.device)[:, None]
        angles = (positions * _frequencies(half, x.device))[:, None, None]
        cos, sin = torch.cat([angles.cos()] * 2, -1), torch.cat([-angles.sin(), angles.sin()], -1)
        h, time = self.embedding(x), None if self.time is None else self.time(t)
        if self.place is not None:
            h = h + self.place(_waves(2 * positions * _frequencies(PLACE_WAVES, x.device)))
        for block in self.blocks:
            if self.recompute and torch.is_grad_enabled():
                h = checkpoint(block, h, time, cos, sin, use_reentrant=False)
            else:
                h = block(h, time, cos, sin)
        return self.norm(h, time)[0]
