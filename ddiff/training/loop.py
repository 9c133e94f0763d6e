"""The training loop: steps, hooks, logs and checkpoints, and the report at the end."""

import math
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
from ddiff.evaluation.workload import Workload
from ddiff.models import Model, sample
from ddiff.sampling import Sampler, make_sampler
from ddiff.training.config import EvalConfig
from ddiff.training.hooks import HookContext, find_hook, run_hooks
from ddiff.training.loggers import Logger
from ddiff.training.signals import Interrupted, catching_signals
from ddiff.training.store import Progress, Store
from ddiff.training.trainer import Trainer

HOOK_SHARE, REPORT_SHARE = 0.05, 0.1  # of the training's operations
ENUMERATION_SHARE = 0.14
FINAL_SAMPLES = 4
QUADRATURE_NODES = 84  # over the default span


@dataclass
class Run:
    trainer: Trainer
    store: Store
    sampler: Sampler
    evaluation: EvalConfig
    train_seconds: float = 0.0
    hook_seconds: float = 0.0

    def __post_init__(self) -> None:
        config, steps = self.evaluation, self.trainer.steps
        self.hooks = [find_hook(hook) for hook in config.hooks]
        trainer = self.trainer
        self.final = Evaluation(
            trainer.model,
            trainer.data,
            config.method,
            self.effort(REPORT_SHARE * steps),
            config.samples,
            config.draws,
            trainer.seed,
        )
        beside = ["uniformization"] * (
            self.final.method == "exact" and not self.sampler.exact and trainer.model.span.delta > 0
        )
        self.compared = [make_sampler(name) for name in (beside if config.compare is None else config.compare)]
        for sampler in (self.sampler, *self.compared):
            self.final.times(sampler)
        self.every = self._default_interval() if config.every is None else config.every or steps

    def _default_interval(self) -> int:
        """Estimates shrink to fit the interval. An enumeration cannot, so the interval grows to fit it."""
        steps, enumeration = self.trainer.steps, self.final.enumeration
        interval = max(100, min(steps // 4, max(250, steps // 20)))
        if enumeration:
            # One pass over the states in training steps, as measured: overhead, and the network if it must rerun.
            batches = len(enumeration.truth.x) / self.trainer.batch_size
            each = 0.06 + batches * (0.4 if self.trainer.model.score.uses_time else 0.01)
            passes = len(self.final.times(self.sampler)) + QUADRATURE_NODES
            interval = max(interval, math.ceil(passes * each / ENUMERATION_SHARE))
        return math.ceil(steps / max(1, steps // interval))

    def effort(self, steps: float) -> float:
        """The evaluation effort that costs as much as that many training steps, up to 1."""
        workload = Workload(self.trainer.model.score, self.trainer.data.length)
        fitting = min(1.0, max(0.01, 3 * steps * self.trainer.batch_size / workload.evaluations(1, 0)))
        return fitting if self.evaluation.effort is None else self.evaluation.effort

    def _evaluate(self, state: Progress) -> dict[str, Any]:
        trainer = self.trainer
        effort = self.effort(HOOK_SHARE * self.every)
        context = HookContext(
            trainer.averaged(),
            trainer.data,
            self.sampler,
            trainer.step,
            self.store.out,
            self.evaluation,
            effort,
            trainer.seed,
        )
        figures = run_hooks(self.hooks, context)
        bits = figures.get("bits_per_token")
        if bits is not None and (state.best_bits is None or bits < state.best_bits):
            state.best_step, state.best_bits = trainer.step, bits
        shown = (
            f"{key} {number(figures[key])}" for key in ("bits_per_token", "bound", "kl") if figures.get(key) is not None
        )
        log.info("  ".join([f"step {trainer.step}", *shown]))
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
        """Write the samples, the figure and, last, report.json."""
        out, step = self.store.out, self.trainer.step
        if on_first(lambda: (out / "report.json").exists() and read_json(out / "report.json").get("step") == step):
            log.info(f"{out} has already finished its {step} steps.")
            return
        reports = [
            self.final.report(self.sampler),
            *(replace(self.final, draws=self.evaluation.draws or 0).report(sampler) for sampler in self.compared),
        ]
        tokens = sample(model, FINAL_SAMPLES, self.sampler, seed=self.trainer.seed).tokens
        timing = {"train_seconds": self.train_seconds, "hook_seconds": self.hook_seconds}
        compared = {report.sampler: report.to_dict() for report in reports[1:]}
        on_first(lambda: write_samples(out, tokens.numpy(), model.vocabulary))
        on_first(lambda: plot_budget(out / "budget.png", reports[0]))
        on_first(
            lambda: write_json(
                out / "report.json", {"step": step, **reports[0].to_dict(), **timing, "compared": compared}
            )
        )
        log.info(f"\nSamples:\n{preview(model.decode(tokens), model.vocabulary)}\n{budget_table(reports)}")
