"""Time ddiff against its peers on one network, and against that network's trunk alone.

    python scripts/benchmark.py [device=cuda] [repeats=3] [only=sampling,training]

Each contender lives in a process of its own, so that its peak memory is its own. They take turns, and the
table gives medians. The peers are optional; docs/performance.md says how to install them.
"""

import importlib.util
import multiprocessing
import statistics
import sys
import time
from dataclasses import replace
from multiprocessing.connection import Connection

import torch
from contenders import CONTENDERS, PEERS, Case, peak_megabytes

from ddiff.evaluation.tables import columns

NOISES = ("absorbing", "uniform")
SMALL_VOCABULARY = Case(size="tiny", tokens=65, length=128, batch=16, peer_steps=16)
SCALED = Case(size="tiny", tokens=5000, length=128, steps=32, peer_steps=0)
GROWN = [SCALED, replace(SCALED, length=1280), replace(SCALED, tokens=50_000), replace(SCALED, batch=40)]
GROUPS = {
    "sampling": [Case(noise=noise) for noise in NOISES],
    "small": [Case(noise=noise, size="small", length=1024, batch=1, peer_steps=2, part=4) for noise in NOISES],
    "training": [Case("train", noise) for noise in NOISES],
    "tiny": [replace(SMALL_VOCABULARY, job=job, noise=noise) for job in ("sample", "train") for noise in NOISES],
    "uniformization": [Case("uniformization", noise, length=128) for noise in NOISES],
    "scaling": [replace(case, job=job, noise="uniform") for job in ("sample", "train") for case in GROWN],
}


def serve(name: str, case: Case, device: str, pipe: Connection) -> None:
    """Build the contender, then time it whenever asked."""
    torch.manual_seed(0)
    work, units = CONTENDERS[name](case, torch.device(device))
    pipe.send(peak_megabytes(device))
    while pipe.recv():
        began = time.perf_counter()
        note = work()
        if device != "cpu":
            torch.cuda.synchronize()
        pipe.send(
            ((time.perf_counter() - began) / units, peak_megabytes(device), note if isinstance(note, str) else "")
        )


def race(case: Case, device: str, repeats: int) -> list[list[str]]:
    peers = [name for name, package in PEERS.items() if importlib.util.find_spec(package)]
    names = ["ddiff", "trunk", *(peers if case.peer_steps and case.job != "uniformization" else [])]
    context, pipes, before = multiprocessing.get_context("spawn"), {}, {}
    for name in names:
        pipes[name], theirs = context.Pipe()
        context.Process(target=serve, args=(name, case, device, theirs), daemon=True).start()
        theirs.close()
        before[name] = pipes[name].recv()
    results: dict[str, list[tuple[float, float, str]]] = {name: [] for name in names}
    warm_up = 2 if case.job == "train" else 0  # the optimizer's state is made in the first steps
    for _ in range(warm_up + repeats * (2 if warm_up else 1)):
        for name, pipe in pipes.items():
            pipe.send(True)
            results[name].append(pipe.recv())
    for pipe in pipes.values():
        pipe.send(False)
    seconds = {name: statistics.median(run[0] for run in runs[warm_up:]) for name, runs in results.items()}
    rows = []
    for name, runs in results.items():
        _, peak, note = runs[-1]
        ratio = seconds[name] / seconds["ddiff"]
        rows.append([name, f"{seconds[name]:.3f}", f"{ratio:.2f}", f"{peak:.0f}", f"{peak - before[name]:.0f}", note])
    return rows


def main() -> None:
    options = {"device": "cpu", "repeats": "3", "only": ",".join(GROUPS)}
    options |= dict(argument.split("=", 1) for argument in sys.argv[1:])
    print(f"torch {torch.__version__}, {options['device']}, {torch.get_num_threads()} threads, float32")
    for group in options["only"].split(","):
        for case in GROUPS[group]:
            unit = "seconds" if case.job == "uniformization" else "s a step"
            rows = race(case, options["device"], int(options["repeats"]))
            header = ["", unit, "x ddiff", "peak MB", "added by the work", ""]
            print(f"\n{case}\n{columns([header, *rows])}", flush=True)


if __name__ == "__main__":
    main()
