"""Known targets, file readers, tokenizers and batches."""

from ddiff.data.config import DataConfig
from ddiff.data.corpus import Corpus, Dataset, KnownData
from ddiff.data.known import counting_chain, fit_markov, load_target
from ddiff.data.loading import load_data, prepare
from ddiff.data.targets import Markov, Mixture, Table, Target
from ddiff.data.vocabulary import Vocabulary

__all__ = [
    "Corpus",
    "DataConfig",
    "Dataset",
    "KnownData",
    "Markov",
    "Mixture",
    "Table",
    "Target",
    "Vocabulary",
    "counting_chain",
    "fit_markov",
    "load_data",
    "load_target",
    "prepare",
]
