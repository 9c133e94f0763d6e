"""Time and peak memory of `ddiff prepare` as its input grows.

Usage: python scripts/prepare_scaling.py TEXT_FILE [key=value ...]. The file is repeated up to each size.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MEGABYTES = (10, 100, 1000)


def main(sample: Path, overrides: list[str]) -> None:
    text = sample.read_bytes()
    for size in MEGABYTES:
        with tempfile.TemporaryDirectory() as folder:
            with Path(folder, "input").open("wb") as file:
                while file.tell() < size * 1e6:
                    file.write(text)
            command = [
                sys.executable,
                "-m",
                "ddiff",
                "prepare",
                "data.path=input",
                "data.cache=.",
                "out=out",
                *overrides,
            ]
            began = time.perf_counter()
            _, status, usage = os.wait4(subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL).pid, 0)
            if status:
                raise SystemExit("ddiff prepare failed")
            print(
                f"{size} MB: {time.perf_counter() - began:.1f} s, peak {usage.ru_maxrss * 1024 / 1e6:.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
