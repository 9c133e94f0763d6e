from pathlib import Path

import numpy as np
import pytest
import torch

import ddiff
from ddiff.data import cache
from tests.support import write_prose


@pytest.mark.parametrize("shape", [(1000,), (100, 2, 5)])
def test_training_and_validation_share_no_token(shape):
    data = ddiff.Corpus(np.arange(1000).reshape(shape), length=10)
    seen = set(torch.cat([data.batch(step, 7, 0) for step in range(300)]).flatten().tolist())
    held = set(data.held_out(10, 0).flatten().tolist())
    assert len(held) == 100 and len(seen) == 900 and not seen & held


def test_an_epoch_visits_every_record_once_and_the_next_in_another_order():
    data = ddiff.Corpus(np.arange(40)[:, None])
    first, second = torch.cat([data.batch(step, 8, 0) for step in range(9)]).view(2, 36).tolist()
    assert sorted(first) == sorted(second) and len(set(first)) == 36 and first != second
    assert ddiff.Corpus(np.arange(40)[:, None]).batch(4, 8, 0).flatten().tolist() == first[32:] + second[:4]


def test_a_test_split_is_touched_by_neither():
    data = ddiff.Corpus(np.arange(1000), length=10, valid_fraction=0.05, test_fraction=0.05)
    assert (data.train.array.max(), data.valid.array.min(), data.valid.array.max()) == (899, 900, 949)


def test_an_empty_validation_split_is_refused():
    with pytest.raises(ddiff.DdiffError, match="validation split is empty"):
        ddiff.Corpus(np.arange(500), length=128)


def test_token_files_are_mapped_and_checked():
    np.arange(200, dtype=np.uint16).tofile("a.bin")
    data = ddiff.load_data("tokens", "a.bin", length=10)
    assert isinstance(data.train.array, np.memmap) and data.tokens == 200
    for array, message in [(np.array([[0, 1], [2, -3]]), r"-3 at index \[1, 1\]"), (np.zeros(9), "float64")]:
        np.save("b.npy", array)
        with pytest.raises(ddiff.DdiffError, match=message):
            ddiff.load_data("tokens", "b.npy")


@pytest.mark.parametrize("prepared", [True, False])
def test_tokens_are_made_once_and_again_when_the_file_changes(prepared, monkeypatch):
    expected = ddiff.load_data("text", write_prose(), length=16).batch(0, 4, 0)
    if prepared:
        ddiff.prepare("text", "prose.txt", out="ready")
        assert ddiff.load_data("tokens", "ready", length=16).batch(0, 4, 0).equal(expected)
    else:
        monkeypatch.setattr(cache, "CACHE_FROM_BYTES", 0)
        ddiff.load_data("text", "prose.txt")
    with monkeypatch.context() as patch:
        patch.delattr(cache, "tokenize")
        assert ddiff.load_data("text", "prose.txt", length=16).batch(0, 4, 0).equal(expected)
    Path("prose.txt").write_text("xy" * 200)
    assert ddiff.load_data("text", "prose.txt", length=16).tokens == 2
