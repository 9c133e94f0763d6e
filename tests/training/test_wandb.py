import json
from pathlib import Path

import pytest
import torch

from ddiff.training.loggers import wandb_mode
from tests.support import write_prose
from tests.training.test_training import TEXT, at_step, stored


def wandb_records(out):
    from wandb.proto import wandb_internal_pb2

    records = []
    for path in sorted(Path(out).glob("wandb/offline-run-*/*.wandb")):
        data, offset, pending = path.read_bytes(), 7, b""
        while offset + 7 <= len(data):  # LevelDB's log format: blocks of 32 KiB, chunks with 7 bytes of header
            size, kind = int.from_bytes(data[offset + 4 : offset + 6], "little"), data[offset + 6]
            pending, offset = pending + data[offset + 7 : offset + 7 + size], offset + 7 + size
            if kind in (1, 4):
                records.append(wandb_internal_pb2.Record.FromString(pending))
                pending = b""
            offset += -offset % 32768 if -offset % 32768 < 7 else 0
    return records


@pytest.mark.figures
def test_wandb_gets_scalars_figure_samples_exit_codes_and_one_identity(ddiff_command, monkeypatch):
    write_prose()
    command = f"{TEXT} train.steps=12 logger=wandb out=run"
    with monkeypatch.context() as patch:
        at_step(patch, 11, lambda trainer: trainer.network.head.bias.data.fill_(torch.nan))
        ddiff_command(command, code=1)
    ddiff_command(command)
    records = wandb_records("run")
    assert len({record.run.run_id for record in records if record.HasField("run")}) == 1
    assert [record.exit.exit_code for record in records if record.HasField("exit")] == [1, 0]
    last = [record.history for record in records if record.HasField("history")][-1]
    logged = {item.key or item.nested_key[0]: item.value_json for item in last.item}
    assert json.loads(logged["bits_per_token"]) == stored("run")[1][-1]["bits_per_token"]
    assert {"figure", "samples", "discretization"} <= set(logged)


def test_wandb_is_offline_without_a_key(monkeypatch):
    for name in ("WANDB_MODE", "WANDB_API_KEY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("NETRC", "absent")
    assert wandb_mode(None) == wandb_mode("online") == "offline"
    monkeypatch.setenv("WANDB_API_KEY", "x")
    assert wandb_mode(None) == "online"
