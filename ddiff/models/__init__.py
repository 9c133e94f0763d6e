"""A score with its span, length and vocabulary; and its form on disk."""

from ddiff.models.checkpoint import load, save
from ddiff.models.model import Model, oracle, sample
from ddiff.models.sedd import import_sedd

__all__ = ["Model", "import_sedd", "load", "oracle", "sample", "save"]
