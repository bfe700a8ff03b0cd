"""Writes each character as LaTeX that pdflatex sets in its default fonts, with no package."""

import unicodedata

from anyascii import anyascii


def _commands(pairs: str, form: str) -> dict[str, str]:
    """Return a table from words such as "≤leq", which are a character and its command, put into `form`."""
    return {pair[0]: form % pair[1:] for pair in pairs.split()}


_MATH = _commands(
    "ϕphi φvarphi ϵepsilon εvarepsilon ϑvartheta ϱvarrho ϖvarpi ςvarsigma ℓell ∂partial ∇nabla ∞infty "
    "≤leq ≥geq ≠neq ≈approx ∼sim ≡equiv ∝propto ≪ll ≫gg ±pm ∓mp ×times ÷div ·cdot ⋅cdot •bullet √surd "
    "∑Sigma ∏Pi ∆Delta ∈in ∉notin ⊂subset ⊆subseteq ∪cup ∩cap ∅emptyset ∀forall ∃exists ¬neg ∧wedge ∨vee "
    "→rightarrow ←leftarrow ↔leftrightarrow ↑uparrow ↓downarrow ⇒Rightarrow †dagger ‡ddagger ⊥perp ∗ast",
    "\\%s",
) | {"−": "-", "′": "{}'", "°": r"{}^\circ"}
for _letter in "αβγδζηθικλμνξπρστυχψωΓΔΘΛΞΠΣΥΦΨΩ":
    _name = unicodedata.name(_letter).split()[-1].replace("LAMDA", "LAMBDA")
    _MATH[_letter] = "\\" + (_name.lower() if _letter.islower() else _name.title())

_TEXT = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: "{" + sign + "}" for sign in "[]*`"},  # else read as options of \\, or as ligatures
    **_commands(
        "\\textbackslash ~textasciitilde ^textasciicircum <textless >textgreater |textbar ßss æae ÆAE œoe "
        "ŒOE øo ØO łl ŁL ıi £pounds §S –textendash —textemdash …dots",
        "\\%s{}",
    ),
    '"': r"{\ttfamily\char34}",  # which some languages of babel take for a command
}
# Each combining mark's command in text, and in mathematics.
_ACCENTS = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0305": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", ""),
    "\u030b": ("H", ""),
    "\u030c": ("v", "check"),
    "\u0323": ("d", ""),
    "\u0326": ("c", ""),
    "\u0327": ("c", ""),
}


def latex_sign(sign: str) -> str:
    """Return the LaTeX for a character and its accents. Scripts that the fonts lack come in Latin letters."""
    if sign in _TEXT:
        return _TEXT[sign]
    if sign.isascii():
        return sign
    base, *marks = list(sign if sign[0] in _MATH else unicodedata.normalize("NFD", sign))
    accents = [_ACCENTS[mark] for mark in marks if mark in _ACCENTS]
    if base in _MATH:
        formula = _MATH[base]
        for _, accent in accents[:2]:
            formula = rf"\{accent}{{{formula}}}" if accent else formula
        return rf"\ensuremath{{{formula}}}"
    if base.isascii() and base.isalpha():
        return rf"\{accents[-1][0]}{{{base}}}" if accents else base
    # What is left becomes plain characters, as ² becomes a raised 2, or else Latin letters or its code.
    kind, plain = unicodedata.decomposition(sign[0]).partition(" ")[0], unicodedata.normalize("NFKC", sign[0])
    if plain == sign[0]:
        plain = plain if plain.isascii() else anyascii(plain) or f"U+{ord(plain):04X}"
    text = "".join(map(latex_sign, plain))
    return rf"\text{kind[1:-1]}script{{{text}}}" if kind in ("<sub>", "<super>") else text
