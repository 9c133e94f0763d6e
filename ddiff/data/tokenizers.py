"""Tokenizers: characters, bytes, plain integers and subwords."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ddiff.core.errors import DdiffError, first_line, import_extra, require


class UnknownSymbol(DdiffError):
    def __init__(self, text: str, offset: int, size: int = 1) -> None:
        self.text, self.offset, self.symbol = text, offset, text[offset : offset + size]
        super().__init__(f"The symbol {self.symbol!r} at character {offset + 1} is not in the vocabulary.")


class Tokenizer(ABC):
    size: int
    separator: Sequence[int] = ()  # stands between documents

    @abstractmethod
    def encode(self, text: str) -> np.ndarray: ...

    @abstractmethod
    def decode(self, ids: Sequence[int]) -> str: ...

    @abstractmethod
    def describe(self) -> dict[str, Any]: ...

    def encode_all(self, texts: Sequence[str]) -> list[np.ndarray]:
        return [self.encode(text) for text in texts]


def code_points(text: str) -> np.ndarray:
    return np.frombuffer(text.encode("utf-32-le", "surrogatepass"), np.uint32)


class Characters(Tokenizer):
    def __init__(self, symbols: Iterable[str]) -> None:
        self.symbols = "".join(symbols)
        self.size = len(self.symbols)
        self.lookup = np.full(0x110000, -1, np.int32)
        self.lookup[code_points(self.symbols)] = np.arange(self.size)
        self.separator = [self.symbols.index("\n")] if "\n" in self.symbols else []

    def encode(self, text: str) -> np.ndarray:
        ids = self.lookup[code_points(text)]
        if len(ids) and ids.min() < 0:
            raise UnknownSymbol(text, int(ids.argmin()))
        return ids

    def decode(self, ids: Sequence[int]) -> str:
        return "".join(self.symbols[index] for index in ids)

    def describe(self) -> dict[str, Any]:
        return {"kind": "characters", "symbols": self.symbols}


class Bytes(Tokenizer):
    """The bytes of the text in UTF-8."""

    size, separator = 256, (10,)

    def encode(self, text: str) -> np.ndarray:
        return np.frombuffer(text.encode("utf-8", "surrogateescape"), np.uint8)

    def decode(self, ids: Sequence[int]) -> str:
        return bytes(ids).decode(errors="replace")

    def describe(self) -> dict[str, Any]:
        return {"kind": "bytes"}


class Integers(Tokenizer):
    """Tokens that stand for nothing but their number, written with spaces between them."""

    def __init__(self, size: int) -> None:
        self.size = size

    def encode(self, text: str) -> np.ndarray:
        words = list(re.finditer(r"[^\s,\[\]]+", text))
        for word in words:
            if not word[0].isdecimal() or int(word[0]) >= self.size:
                raise UnknownSymbol(text, word.start(), len(word[0]))
        return np.array([int(word[0]) for word in words], np.int64)

    def decode(self, ids: Sequence[int]) -> str:
        return " ".join(map(str, ids))

    def describe(self) -> dict[str, Any]:
        return {"kind": "integers", "size": self.size}


class Subwords(Tokenizer):
    """A tokenizer of the `tokenizers` library, given as the text of its tokenizer.json."""

    def __init__(self, definition: str) -> None:
        self.definition = definition
        plain = {**json.loads(definition), "truncation": None, "padding": None}
        backend = import_extra("tokenizers", "tokenizers").Tokenizer.from_str(json.dumps(plain))
        self.backend = backend.compile() if hasattr(backend, "compile") else backend  # from version 1 on
        ids = self.backend.get_vocab()
        self.size = max(ids.values()) + 1
        ends = [ids[name] for name in ("<|endoftext|>", "</s>", "<eos>", "[SEP]") if name in ids]
        self.separator = ends[:1] or self.encode("\n").tolist()

    def encode(self, text: str) -> np.ndarray:
        return self.encode_all([text])[0]

    def encode_all(self, texts: Sequence[str]) -> list[np.ndarray]:
        encodings = self.backend.encode_batch(list(texts), add_special_tokens=False)
        return [np.array(encoding.ids, np.int64) for encoding in encodings]

    def decode(self, ids: Sequence[int]) -> str:
        return self.backend.decode(list(ids), skip_special_tokens=False)

    def describe(self) -> dict[str, Any]:
        return {"kind": "subwords", "definition": self.definition}


TOKENIZERS: dict[str, Any] = {"characters": Characters, "bytes": Bytes, "integers": Integers, "subwords": Subwords}


def _byte_pairs(vocab: dict[str, int], merges: Path) -> str:
    """The tokenizer.json of a byte-level BPE, such as GPT-2's."""
    require(merges.exists(), "there is no merges.txt beside it.")
    pairs = [line for line in merges.read_text("utf-8-sig").splitlines() if line and not line.startswith("#version")]
    byte_level = {"type": "ByteLevel", "add_prefix_space": False, "trim_offsets": True, "use_regex": True}
    model = {"type": "BPE", "vocab": vocab, "merges": pairs}
    return json.dumps(
        {"version": "1.0", "added_tokens": [], "pre_tokenizer": byte_level, "decoder": byte_level, "model": model}
    )


def open_tokenizer(name: str) -> Tokenizer:
    """`bytes`; a tokenizer.json; vocab.json with merges.txt; a folder with either; or a hub name."""
    if name == "bytes":
        return Bytes()
    import_extra("tokenizers", "tokenizers")
    path = Path(name).expanduser()
    if path.is_dir():
        path = next((file for file in (path / "tokenizer.json", path / "vocab.json") if file.exists()), path)
        require(path.is_file(), f"{name} holds neither tokenizer.json nor vocab.json with merges.txt.")
    local = path.suffix == ".json" or name.startswith((".", "/", "~")) or name.count("/") > 1
    require(path.exists() or not local, f"data.tokenizer: {name} does not exist.")
    try:
        if not path.exists():
            path = Path(import_extra("huggingface_hub", "hub").hf_hub_download(name, "tokenizer.json"))
        text = path.read_text(encoding="utf-8-sig")
        if isinstance(json.loads(text).get("model"), dict):
            return Subwords(text)
        return Subwords(_byte_pairs(json.loads(text), path.with_name("merges.txt")))
    except Exception as error:  # the library raises plain Exception
        raise DdiffError(
            f"data.tokenizer={name} is not characters, bytes, or a tokenizer that loads: {first_line(error)}"
        ) from None
