"""Words the answers that a summary and a report open with: what the logit, posterior and data each say."""

import math
from collections.abc import Mapping
from typing import Any

from parddc.inference.defaults.signs import WORDS
from parddc.inference.robust.notes import why_wider
from parddc.report.formats.intervals import level_text, robust_ends, sets_of
from parddc.report.summaries.ends import SIDES
from parddc.support.words import listed, percent

MOST_ANSWERS = 12  # quantities that get an answer in words; the tables have the rest
# How far a longer search may yet pass a settled end, as shares of the set's length
_SETTLED_ERROR = 0.03  # usually
_WORST_ERROR = 0.2  # a sixth has been seen, in the paper's illness model


def _number(value: float | None, quantity: Mapping[str, Any]) -> str:
    """Return a value with the digits that the width of the quantity's posterior interval calls for."""
    if value is None:
        return "undefined"
    robust = quantity["robust"]
    low, high = (robust["lower"], robust["upper"]) if robust else quantity["hpd"] or (0, 0)
    step = (high - low) / 20 or abs(value) / 100 or 1
    decimals = max(math.ceil(-math.log10(step)), 0)
    return (
        f"{value:z,.{decimals}f}" if decimals <= 7 and abs(value) < 1e9 else f"{round(value, decimals):z.4g}"
    )


def _range(ends: list[float | None], quantity: Mapping[str, Any]) -> str:
    """Word an interval, where None is an infinite end."""
    low, high = (_number(end, quantity) for end in ends)
    if ends[0] is None and ends[1] is None:
        return "unbounded"
    if ends[1] is None:
        return f"{low} or more"
    if ends[0] is None:
        return f"{high} or less"
    return f"{low} to {high}"


def _interval(entry: Mapping[str, Any], plain: list | None, quantity: Mapping[str, Any], level: str) -> str:
    """Return the robust interval of `entry` in brackets, or the `plain` one if there is no other."""
    if ends := robust_ends(entry):
        return f" (robust {level} interval: {_range(ends, quantity)})"
    return f" (plain {level} interval: {_range(plain, quantity)})" if plain else ""


def _logit(quantity: Mapping[str, Any], level: str) -> str:
    """Word the logit's estimate and interval."""
    logit = quantity["logit"] or {}
    if logit.get("estimate") is None:
        return "has no estimate."
    return f"{_number(logit['estimate'], quantity)}{_interval(logit, logit['ci'], quantity, level)}."


def _posterior(quantity: Mapping[str, Any], level: str, change: bool) -> str:
    """Word the posterior's centre and interval and, for a `change`, the chance of its sign."""
    if quantity["median"] is None:
        return "is undefined in some draws."
    centre = _number(quantity["median" if quantity["mean"] is None else "mean"], quantity)
    text = f"{centre} as a median" if quantity["mean"] is None else centre
    text += _interval(quantity, quantity["hpd"], quantity, level) + "."
    if change and quantity["verdict"] != "constant":
        positive = (quantity["robust"] or quantity)["positive"]
        way, share = ("rise", positive) if positive >= 0.5 else ("fall", 1 - positive)
        text += f" Every draw shows a {way}." if share == 1 else f" A {way} has probability {percent(share)}."
    return text


def _width(quantity: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return a line on the first kind of robust interval that is much wider than the plain one, if any is."""
    kinds = (
        ("posterior interval", quantity, "hpd"),
        ("logit interval", quantity["logit"], "ci"),
        ("likelihood set", sets_of(quantity), "likelihood"),
    )
    for kind, entry, key in kinds:
        if entry and entry.get("robust") and (why := why_wider(entry["robust"])):
            text = f"Beside the plain {kind}, {_range(entry[key], quantity)}, the robust one is {why}."
            return [("Width", text)]
    return []


def _sign(sets: Mapping[str, Any]) -> str:
    """Word what the set says of a change's sign. A settled end within its error of zero cannot exclude it."""
    (low, high), (below, above) = sets["likelihood"], sets["status"]["likelihood"]
    length = high - low if "unbounded" not in (below, above) else 0.0
    margin = _SETTLED_ERROR * length
    for status, end, way, other in ((below, low, "rise", "fall"), (above, -high, "fall", "rise")):
        if status == "settled" and end > margin:
            caution = (
                " A search with more --effort may yet reach zero." if end < _WORST_ERROR * length else ""
            )
            return f"So it is a {way}, whatever the shocks.{caution}"
        if status == "settled" and end >= -margin / 30:
            return f"So a {other} is all but excluded."
    if (low < 0 or below == "unbounded") and (high > 0 or above == "unbounded"):
        return "So they do not tell its sign."
    return "Its sign is not settled."


def _data(quantity: Mapping[str, Any], change: bool) -> str:
    """Word the values that the likelihood set excludes, as far as its ends have settled."""
    sets = quantity["identified_set"]
    if robust := robust_ends(sets):
        pairs = zip(sets["likelihood"], robust, strict=True)
        sets = sets | {"likelihood": [plain if end is None else end for plain, end in pairs]}
    ends, statuses = [_number(end, quantity) for end in sets["likelihood"]], sets["status"]["likelihood"]
    if statuses == ["settled"] * 2 and sets["likelihood"][0] == sets["likelihood"][1]:
        return f"allow only {ends[0]}."
    if statuses[0] == statuses[1]:
        text = {
            "settled": f"exclude values below {ends[0]} or above {ends[1]}.",
            "unsettled": f"allow at least {ends[0]} to {ends[1]}.",
            "unbounded": "exclude nothing.",
        }[statuses[0]]
    else:
        parts = [
            {
                "settled": f"exclude values {beyond} {end}",
                "unsettled": f"allow values {way} to {end} at least",
                "unbounded": f"set no {side} limit",
            }[status]
            for end, status, beyond, way, side in zip(
                ends, statuses, ("below", "above"), ("down", "up"), SIDES, strict=True
            )
        ]
        text = ", and ".join(parts) + "."
    return f"{text} {_sign(sets)}" if change else text


def _rests_on(name: str, sets: Mapping[str, Any]) -> list[str]:
    """Return a sentence for each end at which other parameters have the opposite of their usual sign."""
    found = []
    for side, point in zip(SIDES, sets["points"], strict=True):
        signs = [
            f"a {'positive' if point['parameters'][own] > 0 else 'negative'} {own}"
            for own in point["opposite"]
            if own != name
        ]
        if signs:
            found.append(f"The {side} end rests on {listed(signs)}.")
    return found


def tabled(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return the quantities that get a row in tables: all but those that stay as in the baseline."""
    unchanged = set(summary["unchanged"])
    return {name: quantity for name, quantity in summary["quantities"].items() if name not in unchanged}


def _title(name: str, quantities: Mapping[str, Any]) -> str:
    """Return a quantity in words."""
    parts = quantities[name]["of"]
    if not (parts and parts["counterfactual"]):
        return name
    outcome, scenario = parts["outcome"], parts["counterfactual"]
    if not parts["change"]:
        return f"{outcome} under {scenario}"
    baseline = quantities.get(outcome, {})
    known = baseline.get("median") is not None
    return f"The change in {outcome} under {scenario}" + (
        f", from about {_number(baseline['median'], baseline)}" if known else ""
    )


def answers(summary: Mapping[str, Any]) -> list[tuple[str, list[tuple[str, str]]]]:
    """Return a title for each leading quantity, with a sentence from each source."""
    level, found = level_text(summary["level"]), []
    for name in summary["leading"][:MOST_ANSWERS] if summary["draws"] else ():
        quantity = summary["quantities"][name]
        points = sets_of(quantity).get("points")
        change = bool(quantity["of"] and quantity["of"]["change"])
        lines = [("Logit", _logit(quantity, level)), ("Posterior", _posterior(quantity, level, change))]
        if points and not summary["restriction"]:
            sets = sets_of(quantity)
            sentences = [_data(quantity, change), *_rests_on(name, sets)]
            if assumed := sets.get("assumed_sign"):
                sentences.append(
                    f"This assumes that {assumed['name']} is {WORDS[assumed['sign']]}, as the run held it."
                )
            if not sets.get("robust") and "settled" in sets["status"]["likelihood"]:
                sentences.append("This set is the plain one.")
            if summary["rejected"]:
                sentences.append("This holds only if the model does, and the data reject it.")
            lines.append(("Data alone", " ".join(sentences)))
        lines += _width(quantity)
        if quantity["caution"]:
            lines.append(("Caution", quantity["caution"]))
        if quantity["turned_sign"]:
            lines.append(("Sign", quantity["turned_sign"]))
        found.append((_title(name, summary["quantities"]), lines))
    return found


def sign_advice(summary: Mapping[str, Any]) -> list[str]:
    """Return a sentence on the parameters that have an unexpected sign at some end of the answers' sets."""
    sets = [sets_of(summary["quantities"][name]) for name in summary["leading"][:MOST_ANSWERS]]
    points = [point for each in sets for point in each.get("points") or ()]
    unsigned = list(dict.fromkeys(name for point in points for name in point["opposite"]))
    if not unsigned or summary["restriction"]:
        return []
    gives = f"a sign to any of {listed(unsigned)}" if unsigned[1:] else f"{unsigned[0]} a sign"
    return [f"If theory gives {gives}, state it under [parameters] and run again."]


def closing(summary: Mapping[str, Any], has_bounds: bool = False) -> list[str]:
    """Say how to read the answers, and what to do next. A report may have sensitivity bounds already."""
    if not (summary["leading"] and summary["draws"]):
        return []
    sentences = ["The logit assumes the shocks' distribution, and the posterior a prior over it."]
    if summary["restriction"]:
        sentences.append(
            f"This run allows only {summary['restriction']}, so it cannot say what the data alone exclude."
        )
    elif summary["hidden"]:
        sentences.append("With hidden types, this run cannot say what the data alone exclude.")
    elif summary["has_sets"]:
        sentences.append(
            f'"Data alone" is the {level_text(summary["level"])} likelihood set, which assumes neither.'
        )
    ground = "the ground between" if sentences[1:] else "shocks near the logit's"
    if has_bounds:
        sentences.append(f"The sensitivity bounds below cover {ground}.")
    else:
        sentences.append(f"For {ground}, run `parddc sensitivity` on the specification.")
    sentences += sign_advice(summary)
    if (more := len(summary["leading"]) - MOST_ANSWERS) > 0:
        sentences.append(f"The tables have {more} more, and --quantity picks among them.")
    paragraphs = " ".join(summary["design"]), summary["logit_misfit"], " ".join(sentences)
    return [each for each in paragraphs if each]
