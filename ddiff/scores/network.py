"""What a network is to ddiff: a trunk and a head that can be called apart."""

from torch import Tensor, nn

from ddiff.data.targets import Target
from ddiff.rates import Rate


class Network(nn.Module):
    """Any module with these two members will do; it need not inherit from this class.

    `trunk(x, t)` maps tokens [batch, d] and times [batch] to features [batch, d, H], and `head` maps rows of
    features to rows of logits. Set `uses_time = False` if the trunk ignores t.
    """

    head: nn.Module
    uses_time = True

    def trunk(self, x: Tensor, t: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        return self.head(self.trunk(x, t))


class Whole(Network):
    """A plain module from (x, t) to logits. All of it counts as trunk, so thinning saves less."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module, self.head = module, nn.Identity()

    def trunk(self, x: Tensor, t: Tensor) -> Tensor:
        return self.module(x, t)


class Oracle(Network):
    """The exact log w of a known target."""

    exact = True  # it is given t in float64

    def __init__(self, target: Target, rate: Rate) -> None:
        super().__init__()
        self.target, self.rate, self.head = target, rate, nn.Identity()
        self.uses_time = not rate.masked  # a mask says nothing and a token says all, whatever the time

    def trunk(self, x: Tensor, t: Tensor) -> Tensor:
        if self.rate.device != x.device:
            self.target, self.rate = self.target.to(x.device), self.rate.to(x.device)
        return self.target.posterior(likelihood(self.rate, x, t[:, None] if self.uses_time else 1.0)).log()


def likelihood(rate: Rate, x: Tensor, t: Tensor | float) -> Tensor:
    """P_t[x_i, a] for each position i and clean token a."""
    return rate.at(t).row(x)[..., : rate.tokens]


def as_network(module: nn.Module) -> Network:
    return module if hasattr(module, "trunk") and hasattr(module, "head") else Whole(module)  # type: ignore[return-value]
