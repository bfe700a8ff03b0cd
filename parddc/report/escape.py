"""Users' names, made harmless for each place where they are shown. Jinja does the same for HTML."""

import unicodedata

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: "{" + sign + "}" for sign in "[]*`"},  # else read as options of \\, or as ligatures
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
# pdflatex stops at Greek in running text, and economists name parameters in Greek.
for _letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ":
    _name = unicodedata.name(_letter).split()[-1].replace("LAMDA", "LAMBDA")
    _LATEX[_letter] = rf"\ensuremath{{\{_name.lower() if _letter.islower() else _name.title()}}}"


def for_terminal(text: str) -> str:
    """Spell out control characters, which could move the cursor or recolour the screen."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def for_latex(text: str) -> str:
    """LaTeX that prints `text`."""
    return "".join(_LATEX.get(c, c) for c in for_terminal(text))


def for_csv(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    text = for_terminal(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def for_figure(text: str) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return for_terminal(text).replace("$", r"\$")
