"""Free text as TF-IDF, in any script."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

# Thai, Lao, Burmese, Khmer, Japanese and Chinese have no spaces between their words.
_UNSPACED = r"\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"[^\s{_UNSPACED}]+|\S")
_PAIR = re.compile(rf"(?=([{_UNSPACED}]{{2}}))")
_PHRASE = re.compile(rf"[^\W\d]\S*\s+\S*[^\W\d]|[{_UNSPACED}]{{2}}")
_MOST_WORDS = 2**17
_SAMPLED_CELLS = 500


class _Marks(dict):
    """For ``str.translate``. Python's ``\\w`` would break the words of India at their vowels."""

    def __missing__(self, code: int) -> int | str:
        is_mark = unicodedata.category(chr(code))[0] in "PS"
        return self.setdefault(code, " " if is_mark else code)


_MARKS = _Marks()


def words_of(text: str) -> list[str]:
    """Where no spaces part the words, each character counts, and each two in a row."""
    text = unicodedata.normalize("NFKC", text).casefold().translate(_MARKS)
    return text.split() if text.isascii() else _WORD.findall(text) + _PAIR.findall(text)


def has_phrases(cells: Sequence[str]) -> bool:
    """Whether a third of the cells have several words."""
    return 3 * sum(map(bool, map(_PHRASE.search, cells))) >= len(cells) > 0


def is_text(cells: Sequence[str]) -> bool:
    """Whether many of them share a word with some other cells, though not with nearly all."""
    filled = [cell for cell in cells if cell]
    filled = filled[:: 1 + len(filled) // _SAMPLED_CELLS]
    words = [{*words_of(cell)} for cell in filled]
    counts = Counter(word for each in words for word in each)
    linked = sum(any(1 < counts[x] < 0.8 * len(words) for x in each) for each in words)
    return has_phrases(filled) and 4 * linked >= len(filled)


def _vectorizer(**settings: Any) -> Any:
    from sklearn.feature_extraction.text import TfidfVectorizer

    return TfidfVectorizer(analyzer=words_of, sublinear_tf=True, dtype=np.float32, **settings)


def vocabulary_of(texts: Sequence[str]) -> dict[str, list]:
    """The words, and their inverse document frequencies."""
    fitted = _vectorizer(max_features=_MOST_WORDS).fit(texts)
    return {"levels": fitted.get_feature_names_out().tolist(), "weights": fitted.idf_.tolist()}


def tf_idf(texts: Sequence[str], vocabulary: Mapping[str, list]) -> csr_array:
    vectorizer = _vectorizer(vocabulary=vocabulary["levels"])
    vectorizer.idf_ = np.array(vocabulary["weights"], np.float32)
    return csr_array(vectorizer.transform(texts))
