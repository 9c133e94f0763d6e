"""The training loop: steps, hooks, logs and checkpoints, and the report at the end."""

import statistics
import time
from dataclasses import dataclass, replace
from typing import Any

from ddiff.core.errors import log
from ddiff.core.files import read_json, write_json
from ddiff.core.parallel import on_first
from ddiff.core.progress import progress
from ddiff.data.writers import preview, write_samples
from ddiff.evaluation.budget import Evaluation
from ddiff.evaluation.figures import plot_budget
from ddiff.evaluation.tables import budget_table, number
from ddiff.models import Model, sample
from ddiff.sampling import Sampler, make_sampler
from ddiff.training.config import EvalConfig
from ddiff.training.hooks import HookContext, find_hook, run_hooks
from ddiff.training.loggers import Logger, draw_figure
from ddiff.training.pacing import hook_effort, hook_interval, report_effort
from ddiff.training.signals import Interrupted, catching_signals
from ddiff.training.store import Progress, Store
from ddiff.training.trainer import Trainer

FINAL_SAMPLES = 4


@dataclass
class Run:
    trainer: Trainer
    store: Store
    sampler: Sampler
    evaluation: EvalConfig
    train_seconds: float = 0.0
    hook_seconds: float = 0.0

    def __post_init__(self) -> None:
        config, trainer = self.evaluation, self.trainer
        self.hooks = [find_hook(hook) for hook in config.hooks]
        effort = report_effort(trainer) if config.effort is None else config.effort
        self.final = Evaluation(
            trainer.model, trainer.data, config.method, effort, config.samples, config.draws, trainer.seed
        )
        with_exact = self.final.method == "exact" and not self.sampler.exact and trainer.model.span.delta > 0
        names = ["uniformization"] * with_exact if config.compare is None else config.compare
        self.compared = [make_sampler(name) for name in names]
        steps, *_ = [len(self.final.times(sampler)) - 1 for sampler in (self.sampler, *self.compared)]  # checks each
        every = hook_interval(trainer, self.final, steps) if config.every is None else config.every
        self.every = every or trainer.steps

    def _evaluate(self, state: Progress) -> dict[str, Any]:
        trainer, config = self.trainer, self.evaluation
        effort = hook_effort(trainer, self.every) if config.effort is None else config.effort
        context = HookContext(
            trainer.averaged(), trainer.data, self.sampler, trainer.step, self.store.out, config, effort, trainer.seed
        )
        figures = run_hooks(self.hooks, context)
        bits = figures.get("bits_per_token")
        if bits is not None and (state.best_bits is None or bits < state.best_bits):
            state.best_step, state.best_bits = trainer.step, bits
        shown = [key for key in ("bits_per_token", "bound", "kl") if figures.get(key) is not None]
        log.info("  ".join([f"step {trainer.step}", *(f"{key} {number(figures[key])}" for key in shown)]))
        return figures

    def loop(self, state: Progress, logger: Logger) -> None:
        trainer, config = self.trainer, self.trainer.config
        tokens = trainer.batch_size * trainer.data.length
        with (
            catching_signals() as stop,
            progress("training", trainer.steps * tokens, "tokens", trainer.step * tokens) as update,
        ):
            while trainer.step < trainer.steps:
                began = time.monotonic()
                loss, norm, signal = trainer.advance(stop.signal)
                state.losses.append(loss)
                step, stepped = trainer.step, time.monotonic()
                evaluating = step % self.every == 0 or step == trainer.steps
                if evaluating or step % config.log_every == 0:
                    lr = trainer.optimizer.config.lr * trainer.optimizer.factor(step)
                    record = {"step": step, "loss": statistics.fmean(state.losses), "grad_norm": norm, "lr": lr}
                    figures = self._evaluate(state) if evaluating else {}
                    logger.write({**record, **figures, "step": step}, with_figure=evaluating)
                    state.losses.clear()
                self.train_seconds += stepped - began
                self.hook_seconds += time.monotonic() - stepped
                if signal or step % config.checkpoint_every == 0 or step in (trainer.steps, state.best_step):
                    self.store.save(state)
                if signal:
                    log.warning(
                        f"Stopped and saved at step {step}. The same command with out={self.store.out} resumes."
                    )
                    raise Interrupted(signal)
                update(step * tokens, f"step {step}  loss {loss:.3f} bits")

    def finish(self, model: Model) -> None:
        """Write the samples, the figures and, last, report.json."""
        out, step = self.store.out, self.trainer.step
        if on_first(lambda: (out / "report.json").exists() and read_json(out / "report.json").get("step") == step):
            log.info(f"{out} has already finished its {step} steps.")
            return
        undrawn = replace(self.final, draws=self.evaluation.draws or 0)
        report, others = self.final.report(self.sampler), [undrawn.report(sampler) for sampler in self.compared]
        tokens = sample(model, FINAL_SAMPLES, self.sampler, seed=self.trainer.seed).tokens
        timing = {"train_seconds": self.train_seconds, "hook_seconds": self.hook_seconds}
        compared = {other.sampler: other.to_dict() for other in others}

        def write() -> None:
            write_samples(out, tokens.numpy(), model.vocabulary)
            draw_figure(out)
            plot_budget(out / "budget.png", report)
            write_json(out / "report.json", {"step": step, **report.to_dict(), **timing, "compared": compared})

        on_first(write)
        log.info(f"\nSamples:\n{preview(model.decode(tokens), model.vocabulary)}\n{budget_table([report, *others])}")
