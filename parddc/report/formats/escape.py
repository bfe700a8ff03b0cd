"""Makes a user's names harmless for each place where they are shown. Jinja does the same for HTML."""

import re
import unicodedata

from parddc.report.formats.latex_signs import latex_sign

_NUMBER = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")


def for_terminal(text: str) -> str:
    """Spell out control characters, which could move the cursor or recolour the screen."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def for_latex(text: str) -> str:
    """Return LaTeX in ASCII that prints `text`, and needs no package."""
    signs: list[str] = []  # each with the accents that follow it
    for character in unicodedata.normalize("NFC", for_terminal(text)):
        if signs and unicodedata.combining(character):
            signs[-1] += character
        else:
            signs.append(character)
    return re.sub(r"([-'])(?=\1)", r"\1{}", "".join(map(latex_sign, signs)))  # no ligatures


def without_controls(text: str) -> str:
    """Spell out only what a text file cannot hold. An id keeps its joiners and unusual spaces."""
    return "".join(for_terminal(c) if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)


def no_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula. A plain number is none."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return "'" + text if is_formula else text


def for_csv(text: str) -> str:
    """Make a name harmless both in a spreadsheet and on a terminal."""
    return no_formula(for_terminal(text))


def for_figure(text: str) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return for_terminal(text).replace("$", r"\$")
