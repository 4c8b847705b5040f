"""The words by which tariffs name days, months and seasons: in lower case, and without accents."""

import re
import unicodedata
from difflib import get_close_matches

from wdn_rmpc.signals.time_of_use.when import HOLIDAY

# English, German, Danish, Norwegian, Swedish, Dutch, French, Spanish and Italian.
DAYS = (
    "mon|mondays?|montags?|mandag|maandag|lundi|lunes|lunedi",
    "tues?|tuesdays?|dienstags?|tirsdag|tisdag|dinsdag|mardi|martes|martedi",
    "weds?|wednesdays?|mittwochs?|onsdag|woensdag|mercredi|miercoles|mercoledi",
    "thu|thurs?|thursdays?|donnerstags?|torsdag|donderdag|jeudi|jueves|giovedi",
    "fri|fridays?|freitags?|fredag|vrijdag|vendredi|viernes|venerdi",
    "sat|saturdays?|samstags?|lordag|zaterdag|samedi|sabados?|sabato",
    "sun|sundays?|sonntags?|sondag|zondag|dimanche|domingos?|domenica",
)
# These mean other things too, so they count only in a label that holds nothing else.
SHORT_DAYS = (
    "mo|ma|man|lun",
    "tu|di|tir|tirs|tis",
    "we|mi|wo|ons|mer|mie",
    "th|do|tor|tors|jeu|jue|gio",
    "fr|vr|fre|ven|vie",
    "sa|za|lor|sam|sab",
    "su|so|zo|son|dim|dom",
)
_WEEKDAYS, _WEEKEND, _HOLIDAYS = 0b0011111, 0b1100000, 1 << HOLIDAY
DAY_GROUPS = {
    r"non.?(?:working|business|work).?days?": _WEEKEND | _HOLIDAYS,
    r"(?:week|work|working|business).?days?|wkdays?|m-f|werktage?s?|wochentage?s?|arbeitstage?|hverdage?r?"
    r"|vardag(?:ar)?|(?:werk|week)dag(?:en)?|semaine|jours? ouvres?|laborables?|feriali": _WEEKDAYS,
    r"week.?ends?|wke?nds?|wochenenden?|weekender|helg(?:er)?|fin(?:es)? de semana": _WEEKEND,
    r"(?:public |bank )?holidays?|hols?|feiertage?s?|helligdage?r?|helgdag(?:ar)?|feestdag(?:en)?"
    r"|(?:jours? )?feries?|festivos?|festivi": _HOLIDAYS,
}
MONTHS = (
    "jan|january|januari?|janner|janv|janvier|enero|gennaio",
    "feb|february|februari?|fevr?|fevrier|febrero|febbraio",
    "mar|march|marz|mrz|marts|mars|maart|mrt|marzo",
    "apr|aprile?|avr|avril|abril",
    "may|mai|maj|mei|mayo|maggio",
    "jun|june|juni|juin|junio|giugno",
    "jul|july|juli|juil|juillet|julio|luglio",
    "aug|augusti?|augustus|aout|agosto",
    "sept?|september|septembre|septiembre|settembre",
    "oct|okt|o[ck]tober|octobre|octubre|ottobre",
    "nov|november|novembre|noviembre",
    "dec|dez|december|dezember|desember|decembre|diciembre|dicembre",
)
SEASONS = (
    r"summer|winter|spring|autumn|fall|monsoon|(?:high|low|dry|wet|peak|off|shoulder|mid)(?:.demand)?.?season"
    r"|somm[ae]r|vinter|zomer|fruhling|herbst|ete|hiver|verano|invierno|inverno"
)
ALWAYS = (
    r"(?:all|any|every|each|whole).?(?:days?|week|year(?: round)?|months?|times?|hours?|seasons?)|daily|always"
    r"|year.round|24 ?(?:h|hrs?|hours)|24/7|7 days|taglich|ganzjahrig|ganztags|alle dage|tous les jours"
    r"|^(?:all|any|\*)$"
)
OTHERWISE = (
    r"(?:all |any )?(?:other|remaining) (?:times?|hours?|days?|months?|periods?)|rest of (?:the )?(?:day|week|year)"
    r"|otherwise|(?:ubrige|sonstige|restliche) zeit(?:en)?|ovrige? tid|^(?:all )?(?:others?|rest|else|sonst)$"
)
EXCEPT = r"not|non|no|except|excepting|excl|excluding|excluded|outside|without|but|ausser|ohne|sauf|hors|excepto"
AND = r"and|or|und|og|och|en|et|y|e"
_ENGLISH = {
    "days": "mon tue wed thu fri sat sun monday tuesday wednesday thursday friday saturday sunday "
    "weekday weekend holiday",
    "dates": "jan feb mar apr may jun jul aug sep oct nov dec january february march april june july august september "
    "october november december",
}


def folded(text: str) -> str:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text).casefold().replace("ø", "o")
    return "".join(c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c)).strip()


def place_in(words: tuple[str, ...], word: str) -> int:
    return next(i for i, spellings in enumerate(words) if re.fullmatch(spellings, word))


def month_number(name: str) -> int:
    """By its first letters, however it is shortened; 0 if they are no month's."""
    start = folded(name)[: 4 if folded(name).startswith("jui") else 3]
    return next((i for i, names in enumerate(MONTHS, start=1) if f"|{start}" in f"|{names}"), 0)


def is_misspelt(word: str, topic: str) -> bool:
    """Whether it is about a letter away from the name of a day, or of a month."""
    alike = [name for name in _ENGLISH[topic].split() if name[0] == word[0] and abs(len(name) - len(word)) <= 1]
    return bool(get_close_matches(word, alike, cutoff=0.66 if len(word) <= 3 else 0.75))
