"""A run's folder: its lock, and its checkpoints with their resumption and retention."""

import contextlib
import uuid
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ddiff.core.errors import DdiffError, log, require
from ddiff.core.files import remove
from ddiff.core.parallel import on_first
from ddiff.models.checkpoint import (
    MANIFEST,
    WEIGHTS,
    DamagedCheckpoint,
    Tensors,
    describe,
    read_checkpoint,
    run_checkpoints,
    write_checkpoint,
)
from ddiff.training.recipe import changes, training_recipe
from ddiff.training.trainer import Trainer

STATE = "training.safetensors"


@dataclass
class Progress:
    """The part of a run's state that is not tensors. `losses` are those not yet logged."""

    run_id: str = field(default_factory=lambda: uuid.uuid4().hex[:12])
    losses: list[float] = field(default_factory=list)
    best_step: int | None = None
    best_bits: float | None = None


class Store:
    def __init__(self, out: Path, trainer: Trainer, config: dict[str, Any]) -> None:
        self.out, self.trainer, self.config = out, trainer, config
        self.description = describe(trainer.model)
        self.training = {"recipe": training_recipe(trainer, config["init"]), "steps": trainer.steps}

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """The operating system drops the lock when its process dies, so none is ever stale."""
        lock = FileLock(self.out / ".lock", timeout=0)

        def acquire() -> None:
            self.out.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except Timeout:
                raise DdiffError(f"Another live run is using {self.out}. Stop it, or choose another out.") from None
            for leftover in self.out.glob("checkpoints/.partial-*"):
                remove(leftover)

        on_first(acquire)
        try:
            yield
        finally:
            lock.release()

    def _newest_intact(self, read: Callable[[Path], tuple[dict[str, Any], list[Tensors]]]) -> Path | None:
        require(
            not (self.out / MANIFEST).exists(),
            f"{self.out} is a checkpoint. To fine-tune it, give checkpoint= and a new out.",
        )
        damaged: list[Path] = []
        for folder in run_checkpoints(self.out):
            try:
                manifest, _ = read(folder)
            except DamagedCheckpoint as error:
                log.warning(str(error))
                damaged.append(folder)
                continue
            undo = "; ".join(changes(manifest, {**self.description, "training": self.training}))
            require(not undo, f"{self.out} holds a run with another config. Choose another out, or undo: {undo}")
            for broken in damaged:
                broken.rename(broken.with_name(f"damaged-{broken.name}-{uuid.uuid4().hex[:4]}"))
            return folder
        require(not damaged, f"No checkpoint in {self.out} is intact. Move them away to start again.")
        return None

    def resume(self) -> Progress:
        """Load the newest intact checkpoint into the trainer, if there is one."""
        read = cache(lambda folder: read_checkpoint(folder, WEIGHTS, STATE))
        folder = on_first(lambda: self._newest_intact(read))
        if folder is None:
            return Progress(on_first(self._identity))
        manifest, (averaged, state) = read(folder)
        self.trainer.load_state_dict(state, averaged, manifest["step"])
        log.info(f"Resuming from step {manifest['step']}")
        return Progress(**manifest["training"]["progress"])

    def _identity(self) -> str:
        """A run that died before its first checkpoint is still the same run."""
        path = self.out / ".run_id"
        if not path.exists() or not path.read_text():
            path.write_text(Progress().run_id)
        return path.read_text()

    def _folder(self, step: int) -> Path:
        return self.out / "checkpoints" / f"step-{step:08d}"

    def save(self, progress: Progress) -> None:
        """Write a checkpoint, then drop all but the last few and the best."""
        trainer = self.trainer
        files = {WEIGHTS: trainer.averaged().score.network.state_dict(), STATE: trainer.state_dict()}
        training = {**self.training, "progress": asdict(progress)}
        manifest = {**self.description, "step": trainer.step, "training": training, "config": self.config}

        def write() -> None:
            write_checkpoint(self._folder(trainer.step), manifest, files)
            best = self._folder(progress.best_step or trainer.step)
            with contextlib.suppress(OSError):  # not every file system has links
                link = self.out / "checkpoints" / ".partial-best"
                link.symlink_to(best.relative_to(self.out), target_is_directory=True)
                link.replace(self.out / "best")
            for folder in run_checkpoints(self.out)[trainer.config.keep :]:
                if folder != best:
                    remove(folder.rename(folder.with_name(f".partial-{folder.name}")))

        on_first(write)
