"""Our own notation, such as "y_i ~ Poisson(mu_i)", set as Unicode, HTML or LaTeX."""

import html
import re

_LETTERS = {
    "mu": "μ", "eta": "η", "beta": "β", "phi": "φ", "theta": "θ", "rho": "ρ",
    "sigma": "σ", "epsilon": "ε", "alpha": "α", "gamma": "γ", "kappa": "κ", "pi": "π",
}  # fmt: skip
_WORD = re.compile(r"[A-Za-z]{2,}(?:[ _-][a-z]{2,})*(?![A-Za-z])")
_SCRIPT = re.compile(r"([_^])(-?[0-9a-z])(?![a-z])")
_RAISED = str.maketrans("-123", "⁻¹²³")


def _lettered(notation: str) -> str:
    text = re.sub(r"[A-Za-z]+", lambda word: _LETTERS.get(word[0], word[0]), notation)
    return text.replace(" * ", " ").replace("'", "′")


def as_unicode(notation: str) -> str:
    def script(found: re.Match[str]) -> str:
        if found[1] == "^":
            return found[2].translate(_RAISED)
        return {"i": "ᵢ", "0": "₀"}.get(found[2], found[0])

    return _SCRIPT.sub(script, _lettered(notation))


def as_html(notation: str) -> str:
    def script(found: re.Match[str]) -> str:
        tag = "sup" if found[1] == "^" else "sub"
        return f"<{tag}>{found[2].replace('-', '−')}</{tag}>"

    return _SCRIPT.sub(script, html.escape(_lettered(notation)))


def as_latex(notation: str) -> str:
    def word(found: re.Match[str]) -> str:
        pieces = re.split(r"([ _-])", found[0])
        return "".join(
            {" ": "\\ ", "_": "\\_", "-": "\\mbox{-}"}.get(piece)
            or (f"\\{piece}{{}}" if piece in _LETTERS else f"\\mathrm{{{piece}}}")
            for piece in pieces
        )

    text = _WORD.sub(word, re.sub(r"[^\w\s()~=+*/^',.<>-]", "", notation, flags=re.ASCII))
    text = re.sub(r"(?<!\\)([_^])(-?[0-9a-z])", r"\1{\2}", text)
    return text.replace("~", r"\sim").replace(" * ", r"\,")
