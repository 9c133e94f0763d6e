import csv

import pytest
import torch

from ddiff.core.drawing import figure, literal
from ddiff.core.draws import categorical, derive_seed, stratified, stream, uniform
from ddiff.core.files import atomic, write_csv
from tests.support import p_value


def test_a_token_of_one_in_a_million_among_50000_has_an_interval_of_that_width():
    weights = torch.full((50_000,), (1 - 1e-6) / 49_999)
    weights[41_234] = 1e-6
    start = (weights[:41_234].double().sum() / weights.double().sum()).item()
    u = start + torch.arange(-100, 200, dtype=torch.float64) * 1e-8
    assert abs((categorical(weights.expand(len(u), -1), u) == 41_234).sum() - 100) <= 1
    assert abs((categorical(weights, u) == 41_234).sum() - 100) <= 1


@pytest.mark.parametrize("size", [7, 1280, 1300])
def test_draws_follow_the_weights_and_never_a_zero(size):
    weights = torch.rand(size) ** 4 * (torch.arange(size) % 3 != 0)
    u = torch.cat([uniform((20_000,), stream(0)), torch.tensor([0.0, 1.0])])
    assert p_value(categorical(weights.expand(len(u), -1), u)[:, None], weights, size) > 1e-3


def test_stratified_uniforms_fill_each_part_once():
    assert (stratified(50, stream(0)) * 50).long().sort().values.tolist() == list(range(50))


def test_streams_differ_by_seed_and_name():
    assert (
        len({derive_seed(0), derive_seed(0, 0), derive_seed(0, "a"), derive_seed(1, "a"), derive_seed(0, "a", 0)}) == 5
    )


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(OSError), atomic(tmp_path / "a") as scratch:
        scratch.write_text("half")
        raise OSError
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


@pytest.mark.figures
def test_text_stays_text_in_cells_and_labels(tmp_path):
    write_csv(tmp_path / "a.csv", [["=1+1", -1.5, 'a,"b"']])
    assert next(csv.reader((tmp_path / "a.csv").read_text().splitlines())) == ["'=1+1", "-1.5", 'a,"b"']
    with figure(tmp_path / "a.png") as (axes,):
        axes.plot([0], label=literal(r"_$\broken{$"))
        assert len(axes.legend().get_texts()) == 1
