"""Networks, the two parameterizations of the score, exact scores, and the loss."""

from ddiff.scores.local import Direct, Flow, LocalScore, Posterior
from ddiff.scores.loss import score_entropy
from ddiff.scores.network import Network, Oracle
from ddiff.scores.score import Score
from ddiff.scores.transformer import ModelConfig, Transformer

__all__ = [
    "Direct",
    "Flow",
    "LocalScore",
    "ModelConfig",
    "Network",
    "Oracle",
    "Posterior",
    "Score",
    "Transformer",
    "score_entropy",
]
