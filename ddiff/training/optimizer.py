"""Muon for the transformer's blocks and AdamW for the rest, on one learning-rate schedule."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ddiff.training.config import OptimConfig
from ddiff.training.distribution import placed_like, whole

NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)  # Jordan's quintic, which lifts small singular values fastest


def orthogonalize(matrices: Tensor) -> Tensor:
    """Push the singular values of each of a batch of matrices towards 1."""
    a, b, c = NEWTON_SCHULZ
    tall = matrices.shape[1] > matrices.shape[2]
    X = matrices.mT if tall else matrices
    X = X / X.norm(dim=(1, 2), keepdim=True).clamp(min=1e-7)
    for _ in range(5):
        gram = X @ X.mT
        X = torch.baddbmm(X, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), X, beta=a)
    return X.mT if tall else X


class Muon(torch.optim.Optimizer):
    """The update of `torch.optim.Muon`, batched over matrices of one shape and in the run's own precision.

    PyTorch's always iterates in bfloat16, which a CPU without it emulates several times slower.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float, precision: torch.dtype) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay, "momentum": 0.95})
        self.precision = precision

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        by_shape = defaultdict(list)
        for parameter in group["params"]:
            by_shape[parameter.shape].append(parameter)
        for (rows, columns), parameters in by_shape.items():
            directions = []
            for parameter in parameters:
                if not self.state[parameter]:
                    self.state[parameter]["momentum"] = torch.zeros_like(parameter)
                momentum = self.state[parameter]["momentum"].lerp_(parameter.grad, 1 - group["momentum"])
                directions.append(whole(parameter.grad.lerp(momentum, group["momentum"])).to(self.precision))
            for parameter, update in zip(parameters, orthogonalize(torch.stack(directions)), strict=True):
                parameter.mul_(1 - group["lr"] * group["weight_decay"])
                parameter.add_(placed_like(update, parameter), alpha=-group["lr"] * max(1, rows / columns) ** 0.5)


class Optimizer:
    """Its state is a flat dictionary of whole tensors, named by parameter, whatever the sharding."""

    def __init__(
        self, network: nn.Module, matrices: set[str], config: OptimConfig, steps: int, precision: torch.dtype
    ) -> None:
        self.config, self.steps = config, steps
        self.parameters = {name: value for name, value in network.named_parameters() if value.requires_grad}
        for_muon = matrices if config.name == "muon" else set()
        rest = [value for name, value in self.parameters.items() if name not in for_muon]
        groups = [
            {"params": [value for value in rest if value.ndim > 1], "weight_decay": config.weight_decay},
            {"params": [value for value in rest if value.ndim <= 1], "weight_decay": 0.0},
        ]
        adamw = torch.optim.AdamW(groups, config.lr, (config.beta1, config.beta2), fused=True)
        self.parts: list[torch.optim.Optimizer] = [adamw]
        if for_muon:
            blocks = [value for name, value in self.parameters.items() if name in for_muon]
            self.parts.append(Muon(blocks, config.muon_lr, config.weight_decay, precision))

    def factor(self, step: int) -> float:
        """A linear warm-up, a plateau, and a linear decay over the last `decay` of the run. Steps count from 1."""
        warmup, decay = min(self.config.warmup, self.steps // 4), self.config.decay * self.steps
        return min(1.0, step / max(1, warmup), (self.steps + 1 - step) / max(1.0, decay))

    def clip(self) -> Tensor:
        """Clip the gradient, and return its norm before that."""
        return whole(nn.utils.clip_grad_norm_(self.parameters.values(), self.config.clip or torch.inf))

    def step(self, step: int) -> None:
        for part in self.parts:
            for group in part.param_groups:
                group["lr"] = part.defaults["lr"] * self.factor(step)
            part.step()
            part.zero_grad()

    def state_dict(self) -> dict[str, Tensor]:
        return {
            f"{name}/{key}": whole(value)
            for name, parameter in self.parameters.items()
            for part in self.parts
            for key, value in part.state.get(parameter, {}).items()
        }

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        owner = {value: part for part in self.parts for group in part.param_groups for value in group["params"]}
        for path, value in state.items():
            name, key = path.rsplit("/", 1)
            parameter = self.parameters[name]
            placed = value.to(parameter.device) if key == "step" else placed_like(value, parameter)
            owner[parameter].state[parameter][key] = placed.clone()
