import gzip
import json
from pathlib import Path

import numpy as np
import pytest

import ddiff
from ddiff.data import Vocabulary, readers
from tests.support import read_json


def read(kind, content, name="input", **options):
    """The decoded stream, or the decoded records."""
    if content is not None:
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    ddiff.prepare(kind, name, out="prepared", **options)
    tokens = np.load("prepared/tokens.npy")
    vocabulary = Vocabulary.from_description(read_json("prepared/vocabulary.json"))
    return (
        vocabulary.decode(tokens.tolist()) if tokens.ndim == 1 else [vocabulary.decode(row) for row in tokens.tolist()]
    )


SAVED = {
    "clean": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-8-sig")),
}


@pytest.mark.parametrize("saved", SAVED)
def test_a_file_as_people_save_it_gives_the_same_tokens(saved):
    save = SAVED[saved]
    assert read("text", save("café “au” lait\n\nfin\n")) == "café “au” lait\n\nfin\n"
    assert read("lines", save("zoë\n\n  \nal \n")) == ["zoë", "al"]
    assert read("csv", save('id,name\n1,zoë\n2,"a,l"\n'), column="name") == ["zoë", "a,l"]
    assert read("fasta", save(">é\nACG\n>b\nT\n")) == ["ACG", "T"]


@pytest.mark.parametrize(
    "text",
    [
        "id;smiles\n1;C,C\n;\n2;O\n",
        'Export of smiles\n\nid, Smiles \n1, "C,C"\n\n2,O\n3,\n',
        "sep=\t\nid\tsmiles\t\n1\tC,C\t\n2\tO\t\n",
        'smiles\n"C,C"\nO',
    ],
)
def test_csv_dialects(text):
    assert read("csv", text, column="smiles") == ["C,C", "O"]


def test_fasta_wrapping_case_comments_and_gaps():
    text = "A title\n# note\n>one first\n;note\nac gt\n!note\nAC-T\n\n>empty\n>two\nmk*\n"
    assert read("fasta", text) == ["ACGTAC-T", "MK*"]
    assert read_json("prepared/prepared.json")["empty"] == 1


@pytest.mark.parametrize(
    ("kind", "content", "options", "message"),
    [
        ("text", b"", {}, "empty"),
        ("text", b" \n\n", {}, "white space"),
        ("text", bytes(range(256)), {}, "binary"),
        ("text", "é\n".encode() + b"caf\xe9", {}, r"line 2.*data.encoding"),
        ("text", "привет".encode("cp1251"), {}, "data.encoding"),
        ("text", gzip.compress(b"abc" * 100, mtime=0)[:-9], {}, "gzip"),
        ("fasta", "hello\n", {}, "not FASTA"),
        ("fasta", ">a\nAC\n12 AC\n", {}, "line 3: '1'"),
        ("csv", "a,smiles\n1,C\n", {"column": "smile"}, "Did you mean 'smiles'"),
        ("csv", "a,b\n1,C\n", {}, "needs data.column"),
        ("csv", "a,a\n1,C\n", {"column": "a"}, "2 columns"),
        ("csv", "a,b\n1,C\n2,C,C\n", {"column": "b"}, "line 3: 3 cells"),
        ("csv", 'a,b\n1,"C\n2,C\n', {"column": "b"}, "line 2: broken quoting"),
        ("lines", "abc\nabcdef\n", {"length": 4, "too_long": "error"}, "1 of 2 records"),
        ("tokens", "1 2 3", {}, "not a .npy"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(kind, content, options, message):
    with pytest.raises(ddiff.DdiffError, match=message):
        read(kind, content, **options)
    assert not Path("prepared/tokens.npy").exists()


def test_a_stated_encoding_is_used():
    assert read("text", "привет".encode("cp1251"), encoding="cp1251") == "привет"


@pytest.mark.parametrize(
    ("rule", "rows"), [("split", ["ab", "abcd", "ef"]), ("truncate", ["ab", "abcd"]), ("drop", ["ab"])]
)
def test_long_records_are_counted_and_handled(rule, rows, caplog):
    assert read("lines", "ab\nabcdef\n", length=4, too_long=rule) == rows
    assert "1 of 2 records" in caplog.text and rule in caplog.text


def test_folders_and_globs_are_read_in_order():
    Path("books/deep").mkdir(parents=True)
    for name, text in {"b.txt": "two", "a.txt": "one", "deep/c.md": "three", ".hidden": "no"}.items():
        Path("books", name).write_text(text)
    assert read("text", None, "books") == "one\ntwo\nthree"
    assert read("text", None, "books/*.txt", tokenizer="bytes") == "one\ntwo"


def write_byte_pairs():
    Path("bpe").mkdir()
    symbols = ["a", "b", "Ġ", "Ċ", "ab", "Ġab", "ĊĊ", "<|endoftext|>"]
    Path("bpe/vocab.json").write_text(json.dumps({symbol: index for index, symbol in enumerate(symbols)}))
    Path("bpe/merges.txt").write_text("#version: 0.2\na b\nĠ ab\nĊ Ċ\n", "utf-8")


def test_subwords_do_not_depend_on_where_the_stream_is_cut(monkeypatch):
    write_byte_pairs()
    text = "ab ab  ab\n\n\nb ab\n" * 20
    assert read("text", text, tokenizer="bpe") == text
    whole = np.load("prepared/tokens.npy").tolist()
    assert whole[:4] == [4, 5, 2, 5]
    Path("tokenizer.json").write_text(read_json("prepared/vocabulary.json")["tokenizer"]["definition"])
    monkeypatch.setattr(readers, "PIECE", 7)
    read("text", text, tokenizer="tokenizer.json")
    assert np.load("prepared/tokens.npy").tolist() == whole


def test_a_hub_tokenizer_is_fetched_by_name(monkeypatch):
    import huggingface_hub

    write_byte_pairs()
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", lambda name, file: {"some/name": "bpe/vocab.json"}[name])
    assert read("text", "ab ab", tokenizer="some/name") == "ab ab"


def test_a_local_dataset_with_its_last_documents_held_out():
    import datasets

    write_byte_pairs()
    datasets.Dataset.from_dict({"text": ["ab ab", "", "a a a", "b b"]}).save_to_disk("hub")
    assert read("hf", None, "hub", tokenizer="bpe") == "ab ab<|endoftext|>a a a<|endoftext|>b b"
    data = ddiff.load_data("hf", "hub", tokenizer="bpe", length=2, valid_documents=1)
    assert data.vocabulary.decode(data.valid.array.tolist()) == "<|endoftext|>b b"
    with pytest.raises(ddiff.DdiffError, match="no column 'txt'"):
        ddiff.load_data("hf", "hub", column="txt")


def test_an_unknown_symbol_is_named_with_its_place():
    Path("a.txt").write_text("abc\n" * 50)
    Path("b.txt").write_text("abc\nabZ\n" * 25)
    vocabulary = ddiff.load_data("text", "a.txt", length=4).vocabulary
    with pytest.raises(ddiff.DdiffError, match="b.txt, line 2, character 3: the symbol 'Z'"):
        ddiff.load_data("text", "b.txt", length=4, vocabulary=vocabulary)
