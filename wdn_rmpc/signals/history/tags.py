"""Match a tag to the network by its name: what it measures, where, and in which unit."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from wdn_rmpc.signals.history.series import Assets, Measure, Tag
from wdn_rmpc.signals.history.units import UNITS, is_unit, split_unit, stated_unit, without_unit
from wdn_rmpc.signals.tabular.column import spaced

# Where a name has words of two, the first counts: "flow total" is a volume.
_WORDS: dict[Measure, str] = {
    "energy": "energy|energie|energi|consumption",
    "volume": "volume|vol|total|totali[sz]er|totali[sz]ed|counter|fqi?t?",
    "speed": "speed|spd|freq|frequency|drehzahl|frequenz|vitesse|velocidad",
    "power": "power|pwr|leistung|effekt|puissance|potencia|ji?t",
    "flow": "flow|flowrate|outflow|flw|fi?t|fi|durchfluss|débit|debit|debiet|caudal|portata",
    "pressure": "pressure|press|pres|pi?t|druck|tryk|druk|pression|presi[oó]n",
    "head": "head|hgl|elevation",
    "level": r"levels?|lvl|lev|li?t|li|depth|niveau|nivel|livello|nivå|pegel|peil|\w{3,}stand",
    "state": "status|state|stat|sts|run|running|on|onoff|open|opened|betrieb|zustand|drift|marche|estado",
}
_LETTERS: dict[str, Measure] = {"l": "level", "f": "flow", "q": "flow", "s": "state", "p": "pressure", "h": "head"}
_KINDS = {
    "tank": "tank|reservoir|res|tower",
    "pump": "pump|pmp|pumpe",
    "link": "pipe|link|valve",
    "node": "junction|node",
}
_PREFIXES = {"t": "tank", "tk": "tank", "p": "pump", "pu": "pump", "pmp": "pump", "j": "node", "n": "node", "v": "link"}
_OTHER = (
    "temp|temperature|chlorine|turbidity|change|set|setpoint|sp|target|alarm|limit|hh|ll|high|low|min|max|minimum|"
    "maximum|forecast|quality|flag|hours?|hrs|time|runtime|starts|current|amps|voltage|fault|trip|fail|command|cmd|"
    "demand|ref|reference|request|mode|auto|available|factor|reactive|apparent|kvar?h?|specific|diff|differential|"
    "switch|position|kva|va"
)
_HARMLESS = r"(?:high|low) (?:zone|service|lift)|\d+ (?:min|hour)\b|real time|time weighted"
_FILLER = "water|value|pv|avg|average|mean|rate|meter|in|of|the"
# A word ends at a capital, after a kind as in tank2, and between a number and a word as in T1level.
_WORD = re.compile(
    r"(?i:(?:tank|level|pump|pipe|valve|junction|node|flow)(?=[a-z]?\d))"
    r"|[^\W_]+?(?:(?<=[a-z])(?=[A-Z])|(?<=\d)(?=[A-Za-z]{3})|(?![^\W_]))"
)
_ENDS = ("suction|inlet|upstream", "discharge|delivery|outlet|downstream")


class Match(NamedTuple):
    tag: Tag | None
    doubt: str = ""  # the rest of a sentence that begins with the tag's name
    is_given: bool = False  # by the study


class Matcher:
    def __init__(self, assets: Assets, given: Mapping[str, Tag | None]) -> None:
        """`given` is the study's mapping, in which None stands for a tag to ignore."""
        self.assets, self.given = assets, given
        self.taken = {tag.point(assets) for tag in given.values() if tag}
        self.ids: dict[str, list[str]] = defaultdict(list)
        for name in dict.fromkeys([*assets.tanks, *assets.links, *assets.junctions]):
            self.ids[_key(name)].append(name)
        self.kinds: dict[str, Collection[str]] = {
            "tank": assets.tanks,
            "pump": assets.pumps,
            "link": assets.links,
            "node": assets.junctions.keys() | assets.tanks.keys(),
        }

    def is_known(self, text: str) -> bool:
        """Whether a header or a cell names something in the network."""
        if self.given_name(text) is not None:
            return True
        return not is_unit(text) and bool(text in self.assets.tanks or self.match(text, is_binary=True).tag)

    def given_name(self, *labels: str) -> str | None:
        spellings = [*labels, *map(without_unit, labels)]
        folded = {" ".join(name.casefold().split()): name for name in self.given}
        found = [each for each in spellings if each in self.given] + [folded.get(each.casefold()) for each in spellings]
        return next(filter(None, found), None)

    def match(
        self, label: str, key: str = "", hints: Sequence[str] = (), titles: Sequence[str] = (), is_binary: bool = False
    ) -> Match:
        """`hints` are the other texts of its column, and `is_binary` says that its values are 0 and 1 alone."""
        if (name := self.given_name(label, key)) is not None:
            if not (tag := self.given[name]):
                return Match(None, is_given=True)
            if tag.unit or tag.span:
                return Match(tag, is_given=True)
            texts = [*hints, " ".join(re.findall(r"[\[(].*[\])]", label)), label.replace(tag.element, " ")]
            return _with_unit(Match(tag, is_given=True), stated_unit(texts), titles)
        # A unit is looked for after the ID is taken out, since a tank may be named M3 or FT2.
        found: list[tuple[tuple[bool, bool, int, bool], Match]] = []
        for element, before, after, is_alias in self._named(label):
            rest, unit = split_unit(f"{before} ¦ {after}")
            unit = stated_unit(hints) or unit
            headers = " ".join(split_unit(hint)[0] for hint in hints[-1:] if key)
            match = self._reading(element, _words(rest), _words(headers), unit, is_binary)
            if is_alias and match.tag:
                match = Match(match.tag, f"is taken for {match.tag.point(self.assets)}, by its number")
            if match.tag or match.doubt:
                is_sure = not match.doubt
                rank = (is_sure, not element.isdecimal() and bool(match.tag), -len(before + after), element in label)
                found.append((rank, _with_unit(match, unit, titles)))
        if not found:
            return Match(None)
        best = max(found, key=lambda each: each[0])
        ties = {match.tag.element for rank, match in found if match.tag and rank[:2] == best[0][:2]}
        inside = {
            each
            for each in ties
            if best[1].tag and _key(each) in _key(best[1].tag.element) and each not in label.split()
        }
        rivals = sorted(ties - inside - {best[1].tag.element if best[1].tag else ""})
        if rivals and best[1].tag:
            return Match(None, f"could belong to {best[1].tag.element} or to {rivals[0]}")
        return best[1]

    def _named(self, label: str) -> Iterator[tuple[str, str, str, bool]]:
        """The IDs in a label, with the text on either side. T1 may be spelled t_1 or T-01, or perhaps Tank 1."""
        words = list(_WORD.finditer(label))
        for i, first in enumerate(words):
            for last in words[i : i + 6]:
                before, after = label[: first.start()], label[last.end() :]
                for element in self.ids.get(_key(label[first.start() : last.end()]), ()):
                    yield element, before, after, False
            short = re.fullmatch(r"([a-z]+)0*(\d+)", first[0].casefold())
            kind = _PREFIXES.get(short[1]) if short and _key(first[0]) not in self.ids else None
            if short and kind and short[2] in self.kinds[kind]:
                yield short[2], f"{label[: first.start()]} {kind} ", label[first.end() :], True
            kind = _kind(words[i - 1][0]) if i and first[0].isdecimal() else None
            if kind in ("tank", "pump"):
                alike = [name for name in self.kinds[kind] if re.fullmatch(rf"\D+0*{int(first[0])}", name)]
                if len(alike) == 1:
                    yield alike[0], label[: first.start()], label[first.end() :], True

    def _reading(self, element: str, words: list[str], headers: list[str], unit: str | None, is_binary: bool) -> Match:
        """What the other words of a label, with ¦ in the place of this ID, say of it."""
        assets, previous = self.assets, ["", *words][words.index("¦")]
        kind = _kind(previous)
        words = [word for word in words if word != "¦"]
        if kind and element not in self.kinds[kind] and element.isdecimal():
            return Match(None)
        if _has(re.sub(_HARMLESS, "", " ".join(words)).split(), _OTHER):
            return Match(None)
        if _has(words, "closed|stopped") and not _has(words, "open|run|running"):  # its 1 means off
            return Match(None)
        measure = _measure(words, unit) or _measure(headers, unit)
        is_plain = all(_has([word], f"{_FILLER}|{'|'.join(_KINDS.values())}") for word in words)
        if not measure and is_plain:
            if element in assets.tanks and kind in (None, "tank", "node"):
                measure = "level"
            elif element in assets.links and is_binary and (element in assets.pumps or kind == "link"):
                measure = "state"
            elif element in assets.junctions and unit in ("m", "ft"):
                measure = "pressure"
        if not measure:
            return Match(None)
        if measure == "level" and _has(words, "rate"):
            return Match(None)
        ends = [end for end, sides in zip(assets.links.get(element, ()), _ENDS, strict=False) if _has(words, sides)]
        is_at_end = measure in ("pressure", "head") and len(ends) == 1 and (kind != "node")
        place = ends[0] if is_at_end else element
        of_link = is_at_end or measure not in ("level", "head", "pressure")
        if place not in assets.having(measure) or (
            kind and element.isdecimal() and of_link != (kind in ("pump", "link"))
        ):
            return Match(None)
        tag = Tag(measure, place)
        # FT-101 is seldom on pipe 101, and Zone 1 is not pipe 1.
        is_code = _has([previous], r"[flpj]i?t|[fl]i|fqi?t?")
        is_known = not previous or _has([previous], "|".join([*_WORDS.values(), *_LETTERS, _FILLER, *_ENDS]))
        if element.isdecimal() and not kind and (is_code or not is_known):
            doubt = f"{tag.point(assets)}, by its number alone"
            return Match(tag, f"is taken for {doubt}") if measure == "level" else Match(None, f"might be {doubt}")
        return Match(tag)


def _measure(words: list[str], unit: str | None) -> Measure | None:
    said = [measure for measure, pattern in _WORDS.items() if _has(words, pattern)]
    if len(said) > 1 and _has(words, "status|state|stat|sts"):  # of the instrument
        return None
    if unit == "mAOD":
        return "head"
    by_unit = [measure for measure in _WORDS if unit in UNITS[measure]]
    if len(by_unit) == 1 or (unit != "%" and by_unit == ["flow"]):
        return by_unit[0]
    if said[:1] == ["volume"] and not _has(words, "volume|vol|flow|fqi?t?|totali[sz]er"):  # a total of what?
        said = ["energy"] if "power" in said else said[1:]
    letters = [_LETTERS[word] for word in words if word in _LETTERS]
    found = said or (letters if len(words) <= 2 else [])
    return next((measure for measure in found if measure in by_unit), next(iter(found), None))


def _with_unit(match: Match, unit: str | None, titles: Sequence[str]) -> Match:
    """A title such as 'Levels in feet' gives the unit of the tags that it can apply to."""
    if not (tag := match.tag):
        return match
    if unit == "mAOD" and tag.measure in ("level", "pressure"):
        tag = replace(tag, measure="head")
    if unit and unit not in UNITS[tag.measure]:
        return Match(None, f"is in {unit}, which is no unit of {tag.measure}", match.is_given)
    for title in () if unit else titles:
        rest, stated = split_unit(title)
        said = [measure for measure, pattern in _WORDS.items() if _has(_words(rest), f"(?:{pattern})s?")]
        if stated in UNITS[tag.measure] and (said == [tag.measure] or (not said and tag.measure != "state")):
            unit = unit or stated
    return match._replace(tag=replace(tag, unit=unit))


def _key(name: str) -> str:
    """The same for all spellings of an ID. Numbers that follow each other stay apart."""
    parts = [f"{int(part)}." if part.isdecimal() else part for part in re.findall(r"\d+|[^\W\d_]+", name.casefold())]
    return "".join(parts)


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+|¦", spaced(text).casefold())


def _has(words: list[str], pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in words)


def _kind(word: str) -> str | None:
    return next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, word.casefold())), None)
