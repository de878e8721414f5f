"""Converting text in any encoding to UTF-8.

A legacy code page is chosen by how likely the decoded words are in a language that uses it.
General-purpose detectors need running text, and go wrong on a column of a few names.
"""

import codecs
import functools
import itertools
import math
import re
import unicodedata

from lsrem_jax.errors import InputError

_BLOCK = 1 << 22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NAME_IT = "encoding= (--encoding)"
_ODDS = 5  # the best code page must be this many times as likely as the next

# The accented letters of each language, or a whole alphabet with its commonest letters first.
_WESTERN = "àâçéèêëîïôœùûüÿ äöüßé áéíóúñüªº áàâãçéêíóôõú àèéìòùçíïóú åæøäöé äöšž"
_RUSSIAN = "оаеинрлвстмкдпуяьйгбчызшхжюіцёфщэєїъґјљњћђџў"
# Each code page with its prior weight, and the alphabets of its languages.
_CODE_PAGES = {
    "cp1252": (1, _WESTERN + " áðéíóúþæö"),
    "cp1250": (0.1, "ąćęłńóśźż áčďéěíňóřšťúůýž áäčďéíľňóôšťúýž áéíóöőúüű ăâîşţ čćđšž äöüß"),
    "cp1254": (0.1, "çğıİöşüâî"),
    "cp1257": (0.01, "ąčęėįšųūž āčēģīķļņšūž äõöüšž"),
    "mac-roman": (0.02, _WESTERN),
    "cp850": (0.01, _WESTERN),
    "cp1251": (0.3, _RUSSIAN),
    "koi8-r": (0.01, _RUSSIAN),
    "cp866": (0.01, _RUSSIAN),
    "cp1253": (0.03, "αοινρτςεκλημπσυάίγδόέωήύχθφβώξζψϊΐϋ"),
    "cp1255": (0.03, "יוהלראמבנתשדעןכםחקפסגטזצךףץ"),
    "cp1256": (0.03, "اليمرنودبعسهحةتفكقأجشصخزطىإضغئثذءآظؤپچژگک"),
    "cp874": (0.02, "านรอกเง่มัวยิสี้ดทลตชพะปบคหุแจ์ไขใืโู็ณศธำถผภษญึซฐฟฉฝฤฒฎฏฑฆฮฬฌ๊๋ๆ"),
    "gb18030": (0.3, ""),
    "cp932": (0.2, ""),
    "cp949": (0.1, ""),
    "cp950": (0.1, ""),
    "euc-jp": (0.01, ""),
}
# The ranges of codes in which these standards put their everyday characters, and the chance of
# one such character.
_EVERYDAY = {
    "gb18030": ((0xB0A1, 0xD7F9, 1 / 4000),),
    "cp932": ((0x829F, 0x8396, 1 / 500), (0x889F, 0x9872, 1 / 4000)),
    "cp949": ((0xB0A1, 0xC8FE, 1 / 15000),),
    "cp950": ((0xA440, 0xC67E, 1 / 6000),),
    "euc-jp": ((0xA4A1, 0xA5F6, 1 / 500), (0xB0A1, 0xCFD3, 1 / 5000)),
}
# Chinese and Korean share their range, so the commonest characters of names tell them apart.
_FREQUENT = frozenset(
    "김이박최정강조윤장임한오서신권황안송전홍유고문양손배민지수영현준희진은우호성미연철경재동상주하"
    "王李张刘陈杨黄赵吴周徐孙马朱胡郭何林高罗郑梁伟芳娜敏静丽强磊军洋勇杰明华文国小海平建红三四"
    "張劉陳楊黃趙吳孫馬羅鄭偉麗華國美志"
)
_PLAIN_SYLLABLE = re.compile("[ᄀᄂᄃᄅᄆᄇᄉᄋᄌᄎᄐᄑᄒ][ᅡᅢᅥᅦᅧᅩᅪᅮᅯᅳᅵ][ᆨᆫᆯᆷᆸᆼ]?")
_PUNCTUATION = "€£°‘“”„–—…«»¿¡§©®™½²×•、。，（）"
_IN_WORDS = "’´·・ー々\xa0\u3000"
_MISSPELT = re.compile(r"(?i)\w[‘“”„«»¿¡…°·]\w|[€£§©®™½²×•ªº]\w|ñ[bcdfgk-np-tvwz]")
_ACCENT, _RARE = 0.02, 1e-6


def to_utf8(data: bytes, encoding: str | None, name: str) -> tuple[bytes, tuple[str, ...]]:
    """Text in UTF-8 with no byte-order mark and with LF line ends, and what was assumed."""
    notes = ()
    encoding = encoding or _marked_encoding(data)
    if encoding is None and b"\x00" not in data and not _is_utf8(data):
        encoding, notes = _code_page(data, name)
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except LookupError:
            raise InputError(f"The encoding {encoding!r} is not known. Try 'cp1252'.") from None
        except UnicodeError as error:
            raise InputError(
                f"{name} is not valid {encoding} ({error}). Name its encoding with {_NAME_IT}."
            ) from None
    if b"\x00" in data:
        raise InputError(
            f"{name} is not a text table: it holds zero bytes. Save it as CSV, JSON, Parquet or "
            f"xlsx, or name its encoding with {_NAME_IT}."
        )
    if b"\xef" in data:  # joined files have marks in the middle too
        data = data.replace(codecs.BOM_UTF8, b"")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a"), notes


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:2000:2], data[1:2000:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.3 * len(high) and low.count(0) < 0.05 * len(low):
            return encoding
    return None


def _is_utf8(data: bytes) -> bool:
    if data.isascii():
        return True
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), _BLOCK):
            decoder.decode(data[start : start + _BLOCK], final=start + _BLOCK >= len(data))
    except UnicodeDecodeError:
        return False
    return True


def _code_page(data: bytes, name: str) -> tuple[str, tuple[str, ...]]:
    """Guess a legacy encoding, and show a word so that the user can check the guess."""
    first = re.search(rb"[\x80-\xff]", data)
    start = data.rfind(b"\n", 0, first.start() if first else 0) + 1
    sample = data[start : start + _BLOCK]
    found = re.findall(rb"[@-\xff]+", sample)[: -1 if len(sample) == _BLOCK else None]
    words = [word for word in dict.fromkeys(found) if not word.isascii()][:300]
    if any(_is_utf8(x) and re.search(rb"[a-z]\xc3|\xc3.[a-z]|[\x80-\xff]{8}", x) for x in words):
        raise InputError(
            f"{name} mixes UTF-8 with another encoding, so one name may have two spellings. "
            f"Save all of it as UTF-8, or name one encoding with {_NAME_IT}."
        )
    scored = []
    for page, (share, languages) in _CODE_PAGES.items():
        texts = [word.decode(page, "replace") for word in words]
        fits = (max(_log_chance(x, page, y) for y in languages.split(" ")) for x in texts)
        scored.append((math.log(share) + sum(fits), page, texts))
    (score, best, texts), *others = sorted(scored, reverse=True)
    for other_score, other, other_texts in others:
        differences = [(a, b) for a, b in zip(texts, other_texts, strict=True) if a != b]
        if differences and score - other_score < math.log(_ODDS):
            raise InputError(
                f"{name} is not UTF-8. It may be {best}, which gives {differences[0][0][:30]!r}, "
                f"or {other}, which gives {differences[0][1][:30]!r}. Name it with {_NAME_IT}."
            )
    shown = ", ".join(repr(text[:30]) for text in texts[:3])
    return best, (
        f"{name} is not UTF-8 and is read as {best}, which gives {shown}; if that is wrong, pass "
        f"{_NAME_IT}.",
    )


def _log_chance(word: str, page: str, alphabet: str) -> float:
    """The log-probability of a word in a language, from its letters and pairs of letters."""
    total = sum(math.log(_chance(letter, page, alphabet)) for letter in word)
    for a, b in itertools.pairwise(word):
        if (a + b).isascii() or a in _IN_WORDS or b in _IN_WORDS:
            continue
        is_latin = [x < "\u0250" for x in (a, b) if x.isalpha()]
        if (a.islower() and b.isupper()) or len(set(is_latin)) == 2 or a in "ςןםךףץ":
            total += math.log(1e-3)
        elif (a + b).isupper() and len(is_latin) == 2 and not word.isupper():
            total += math.log(0.01)
    total += math.log(0.2) * (word.isupper() and len(word) > 1)
    return total + math.log(1e-3) * len(_MISSPELT.findall(word))


@functools.cache
def _chance(letter: str, page: str, alphabet: str) -> float:
    if letter.isascii():
        return 1 / 20 if letter.isalpha() else 1e-3
    if letter in _PUNCTUATION or letter in _IN_WORDS:
        return _ACCENT
    if page in _EVERYDAY:
        code = int.from_bytes(letter.encode(page, "replace"))
        usual = next((x for low, high, x in _EVERYDAY[page] if low <= code <= high), None)
        if usual is None or (page in ("gb18030", "cp949") and code % 256 < 0xA1):
            return 3 * _RARE
        if letter in _FREQUENT:
            return 1 / 200
        return 1e-3 if _PLAIN_SYLLABLE.fullmatch(unicodedata.normalize("NFD", letter)) else usual
    rank = max(alphabet.find(letter), alphabet.find(letter.lower()))
    if rank < 0:
        return 1e-4 if letter.isalpha() else _RARE
    # Western names come from many languages at once, so no accent counts as evidence of one.
    return 0.45 / (rank + 4) if len(alphabet) > 20 else _ACCENT / (7 if letter in "ðþÐÞ" else 1)
