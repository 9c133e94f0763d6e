from ddiff.cli import schema
from ddiff.cli.building import build_model, build_sampler, draw_options
from ddiff.core.errors import log
from ddiff.data.writers import preview
from ddiff.models import sample
from ddiff.sampling.drawing import token_entropy

SHOWN = 16


def run(config: schema.Sample) -> None:
    sampler, model = build_sampler(config), build_model(config, default="pretrained/text")
    keys = ("prompt", "suffix", "template", "hole", "trajectory", "batch_size", "seed", "out")
    samples = sample(
        model, config.n, sampler, denoise=draw_options(config)["denoise"], **{key: getattr(config, key) for key in keys}
    )
    log.info(preview(model.decode(samples.tokens[:SHOWN]), model.vocabulary))
    shown = f", the first {SHOWN} shown" * (config.n > SHOWN)
    entropy = token_entropy(samples.tokens)
    log.info(f"{config.n:,} drawn{shown}; {samples.nfe:.1f} network evaluations each; entropy {entropy:.2f} nats")
