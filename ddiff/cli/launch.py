"""Handing a command to Hydra, for one run or a sweep."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ddiff.cli import schema
from ddiff.cli.arguments import SWEEP_FLAGS, explain, protect, unquoted
from ddiff.cli.jobs import JobFailed, run_command, run_in_sweep, summarize
from ddiff.cli.main import set_up_logging
from ddiff.core.errors import DdiffError, require
from ddiff.core.files import bundled, flatten
from ddiff.core.parallel import launched, rank


def compose(command: str, overrides: list[str]) -> DictConfig:
    schema.register()
    with hydra.initialize_config_dir(str(bundled("configs")), version_base="1.3"):
        return hydra.compose(command, overrides)


def _known_keys(command: str, arguments: list[str]) -> dict[str, Any]:
    """The groups, and the keys that the chosen options have."""
    defaults = OmegaConf.load(bundled("configs") / f"{command}.yaml").defaults
    groups = {str(name): None for entry in defaults if not isinstance(entry, str) for name in entry}
    chosen = [argument.split(",")[0] for argument in arguments if argument.partition("=")[0] in groups]
    return groups | flatten(OmegaConf.to_container(compose(command, chosen)))  # type: ignore[arg-type]


def _fresh_folder(command: str) -> str:
    stamp = f"runs/{command}-{time.strftime('%Y%m%d-%H%M%S')}"
    return next(name for count in range(1000) if not Path(name := stamp + f"-{count}" * bool(count)).exists())


@contextmanager
def _hydra_arguments(arguments: list[str]) -> Iterator[None]:
    """Hydra reads the process's arguments, and passes an error on only if told to show it in full."""
    saved = sys.argv
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = ["ddiff", *arguments], "1"
    try:
        yield
    finally:
        sys.argv = saved


def launch(command: str, arguments: list[str]) -> None:
    set_up_logging(rank())
    schema.register()
    keys = [argument.partition("=")[0].lstrip("+") for argument in arguments]
    require(
        not (launched() and "hydra/launcher" in keys),
        "Under torchrun, every worker would launch the sweep. Drop one of the two.",
    )
    given = [argument.partition("=")[2] for key, argument in zip(keys, arguments, strict=True) if key == "out"]
    out = given[-1] if given else _fresh_folder(command)
    sweeping = bool(SWEEP_FLAGS & set(arguments)) or "experiment" in keys or "hydra/launcher" in keys
    overrides = [
        protect(argument, sweeping)
        for argument in [f"out={out}"] * (not given) + arguments
        if argument not in SWEEP_FLAGS
    ]
    showing = bool({"--cfg", "-c", "--info", "-i"} & set(arguments))
    began = time.time()

    composed: list[DictConfig] = []  # a single run happens outside Hydra, which would dress up its errors

    def task(config: DictConfig) -> None:
        if sweeping:
            run_in_sweep(command, config, overrides)
        else:
            composed.append(config)

    try:
        if sweeping or any(argument.startswith("-") for argument in overrides):
            with _hydra_arguments(["-m"] * (sweeping and not showing) + overrides), suppress(JobFailed):
                hydra.main(str(bundled("configs")), command, version_base="1.3")(task)()
        else:
            task(compose(command, overrides))  # Hydra's own entry point would compose it twice
        if composed:
            run_command(command, composed[0])
    except (HydraException, OmegaConfBaseException) as error:
        raise DdiffError(explain(error, lambda: _known_keys(command, arguments))) from None
    if sweeping and not showing and rank() == 0:
        summarize(Path(unquoted(out)).expanduser(), began)
