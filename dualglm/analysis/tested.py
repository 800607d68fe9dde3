"""The coefficients that a test of one term concerns."""

from dataclasses import dataclass

from dualglm.errors import SpecError, suggestion
from dualglm.model.model import Model
from dualglm.results.comparisons import holds_at
from dualglm.results.labels import lines_of


@dataclass(frozen=True)
class Tested:
    """A term of a formula, or one coefficient."""

    name: str
    coefficients: list[str]
    where: str
    """If an interaction makes the effect another number elsewhere, this says where it is tested."""

    @classmethod
    def of(cls, model: Model, term: object, caller: str) -> "Tested":
        names = model.coefficients.names
        known = model.coefficients.terms | {name: [place] for place, name in enumerate(names)}
        by_letters = {_letters(name): name for name in known}
        if not isinstance(term, str) or _letters(term) not in by_letters:
            aside = "".join(
                f" {x.label!r} cannot be tested here: use dg.anova." for x in model.latent
            )
            raise SpecError(
                f"{caller} needs a term or a coefficient of the model, not {term!r}. "
                f"{suggestion(term, known)}{aside}"
            )
        name = term if term in known else by_letters[_letters(term)]
        chosen = [names[place] for place in known[name] if place in model.coefficients.kept]
        if not chosen:
            raise SpecError(f"{term!r} is aliased with earlier terms, so the data cannot test it.")
        places = (holds_at(model, line) for line in lines_of(model) if line.name in chosen)
        return cls(name, chosen, next(filter(None, places), ""))

    @property
    def words(self) -> str:
        return self.name.replace("`", "") + (f" (at {self.where})" if self.where else "")


def _letters(name: str) -> str:
    return "".join(name.replace("`", "").split())
