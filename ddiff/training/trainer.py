"""One training step, and all the state that must resume.

A step's data, times and noise are functions of (seed, step), drawn for the global batch. So there is no
random state to save, and the result does not depend on how the batch is split.
"""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor

from ddiff.core.devices import resolve_precision
from ddiff.core.draws import derive_seed, global_seed, stratified, stream, uniform
from ddiff.core.errors import DdiffError, require
from ddiff.core.parallel import rank, world_size
from ddiff.data import Dataset
from ddiff.models import Model
from ddiff.models.checkpoint import Tensors
from ddiff.rates.time import schedule
from ddiff.scores import Transformer
from ddiff.training.config import OptimConfig, TrainConfig
from ddiff.training.distribution import Objective, accumulating, distribute, is_shard, placed_like, summed, whole
from ddiff.training.optimizer import Optimizer

MAX_BATCH_TOKENS = 1 << 26


class Trainer:
    """Trains a copy of the model's network. `averaged()` writes the moving average back into the model's."""

    def __init__(self, model: Model, data: Dataset, config: TrainConfig, optim: OptimConfig, seed: int) -> None:
        self.model, self.data, self.config, self.seed, self.step = model, data, config, seed, 0
        self.steps, self.batch_size = config.sizes(data)
        parts = world_size() * config.accumulate
        require(self.batch_size >= parts, f"train.batch_size={self.batch_size} is too small for {parts} micro-batches.")
        require(
            self.batch_size * data.length <= MAX_BATCH_TOKENS, f"A batch holds at most {MAX_BATCH_TOKENS:,} tokens."
        )
        self.schedule = schedule(config.schedule or model.score.default_schedule, model.rate, model.span)
        precision = resolve_precision(config.precision, model.device)
        self.network = copy.deepcopy(model.score.network).train()
        matrices = set()
        if isinstance(self.network, Transformer):
            self.network.recompute = config.recompute
            matrices = self.network.hidden_matrices()
        compiler = config.compile_backend if config.compile else None
        if compiler:
            for module in getattr(self.network, "blocks", ()):
                module.compile(backend=compiler)
        score = replace(model.score, network=self.network, precision=precision, compiler=compiler)
        self.objective = distribute(Objective(score), config.parallel)
        self.optimizer = Optimizer(self.network, matrices, optim, self.steps, precision)
        # The average lives in the model's own network, unless it has to be sharded like the weights.
        self.average = {
            name: value.detach().clone() if is_shard(value) else model.score.network.get_parameter(name).detach()
            for name, value in self.optimizer.parameters.items()
        }

    def _backward(self) -> Tensor:
        """Accumulate this rank's share of the gradient, and return its share of the loss, in nats a token."""
        device, generator = self.model.device, stream(self.seed, "noise", self.step)
        x0 = self.data.batch(self.step, self.batch_size, self.seed)
        t, weight = self.schedule(stratified(len(x0), generator))
        batch = x0, t, weight / x0.numel(), uniform(x0.shape, generator)
        count, total = self.config.accumulate, torch.zeros((), dtype=torch.float64, device=device)
        for index in range(count):
            mine = rank() * count + index
            x0, t, weight, u = (
                part.tensor_split(world_size() * count)[mine].to(device, non_blocking=True) for part in batch
            )
            x = self.model.rate.at(t[:, None]).draw(x0, u)
            dropout_seed = derive_seed(self.seed, "dropout", self.step, mine)
            with global_seed(dropout_seed, device), accumulating(self.objective, index < count - 1):
                loss = self.objective(x0, x, t, weight)
                (loss * world_size()).backward()
            total += loss.detach()
        return total

    def advance(self, signal: int = 0) -> tuple[float, float, int]:
        """Take a step. Return the loss in bits a token, the gradient's norm, and a `signal` that any rank has had."""
        shared = torch.zeros(1 + world_size(), dtype=torch.float64, device=self.model.device)
        shared[0], shared[1 + rank()] = self._backward(), signal
        loss, *signals, norm = torch.cat([summed(shared), self.optimizer.clip()[None]]).tolist()
        if not math.isfinite(loss + norm):
            raise DdiffError(
                f"The loss or its gradient is not finite at step {self.step + 1}. Earlier checkpoints are intact. "
                "Try a lower optim.lr and optim.muon_lr, or train.precision=float32."
            )
        self.step += 1
        self.optimizer.step(self.step)
        decay = min(self.config.ema, self.step / (self.step + 9))  # a short run averages its last tenth
        with torch.no_grad():
            torch._foreach_lerp_(list(self.average.values()), list(self.optimizer.parameters.values()), 1 - decay)
        return loss / math.log(2), norm, int(max(signals))

    def averaged(self) -> Model:
        """The model with the moving average of the weights."""
        network = self.model.score.network
        with torch.no_grad():
            for name, value in self.average.items():
                network.get_parameter(name).copy_(whole(value))
            for name, value in self.network.named_buffers():
                network.get_buffer(name).copy_(value)
        return self.model

    def state_dict(self) -> Tensors:
        """What a resumed run needs beyond the averaged weights."""
        weights = {f"weights/{name}": whole(value) for name, value in self.network.state_dict().items()}
        return {**weights, **{f"optimizer/{name}": value for name, value in self.optimizer.state_dict().items()}}

    def load_state_dict(self, state: Tensors, averaged: Tensors, step: int) -> None:
        self.step = step
        with torch.no_grad():
            for name, value in self.network.state_dict().items():
                value.copy_(placed_like(state[f"weights/{name}"], value))
            for name, value in self.average.items():
                value.copy_(placed_like(averaged[name], value))
        prefix = "optimizer/"
        self.optimizer.load_state_dict(
            {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
        )
