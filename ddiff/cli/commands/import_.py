from ddiff.cli import schema
from ddiff.core.errors import log, require
from ddiff.models import import_sedd


def run(config: schema.Import) -> None:
    require(config.source, "Give source= with a SEDD folder or hub name.")
    model = import_sedd(str(config.source), config.out, config.tokenizer)
    log.info(
        f"Imported: {type(model.rate).__name__.lower()} noise, {model.rate.tokens:,} tokens, length {model.length}."
    )
