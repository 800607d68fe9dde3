"""From a formula to its response, offsets and list of terms. formulaic does the algebra."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

from dualglm import limits
from dualglm.errors import SpecError
from dualglm.model.formula.evaluate import column_names
from dualglm.model.formula.syntax import Node, name_node, parse
from dualglm.model.registry import TERMS

Term = tuple[Node, ...]


def term_text(variables: Iterable[Node]) -> str:
    return ":".join(node.text for node in variables)


@dataclass(frozen=True)
class GroupTerm:
    """This is a term such as (1 + x | a:b)."""

    factors: tuple[Node, ...]
    formula: "Formula"
    is_correlated: bool

    @property
    def label(self) -> str:
        return ":".join(node.label for node in self.factors)

    @property
    def node(self) -> Node:
        """Return an expression for the groups, as a factor whatever their columns' types."""
        texts = ", ".join(node.text for node in self.factors)
        is_crossed = len(self.factors) > 1
        return parse(f"interaction({texts}, sep=':')" if is_crossed else f"as.factor({texts})")


@dataclass(frozen=True)
class Formula:
    response: Node
    intercept: bool
    terms: tuple[Term, ...]
    offsets: tuple[Node, ...]
    groups: tuple[GroupTerm, ...] = ()
    calls: tuple[Node, ...] = ()
    """These are the other terms that have normal effects, such as s(x)."""

    @property
    def effect_labels(self) -> list[str]:
        """These name the brackets and calls that have normal effects."""
        return [f"({group.label})" for group in self.groups] + [call.text for call in self.calls]

    @property
    def is_bare(self) -> bool:
        """Say whether it has nothing but columns, as a formula within a bracket or call must."""
        return not (self.offsets or self.groups or self.calls)

    @property
    def variables(self) -> dict[str, Node]:
        """Return the variables of all the terms, by their text."""
        by_text = {node.text: node for term in self.terms for node in term}
        for group in self.groups:
            by_text |= {group.node.text: group.node, **group.formula.variables}
        for call in self.calls:
            by_text |= {node.text: node for node in TERMS[call.value].expressions(call)}
        return by_text


@lru_cache(maxsize=256)
def read_formula(text: str, others: tuple[str, ...], dot_may_be_empty: bool = False) -> Formula:
    """Read a formula, in which '.' may stand for the columns in `others`."""
    import formulaic

    tree = parse(text)
    if tree.kind != "infix" or tree.value != "~":
        raise SpecError(
            f"The formula {text!r} needs a response, '~' and predictors, as in 'y ~ x'."
        )
    response, right = tree.arguments
    named = set(column_names(tree))
    right = _with_columns_in_ridge(right, [name for name in others if name not in named])
    taken = set(column_names(response))
    for node in right.walk():
        if node.is_call(*TERMS):
            taken.update(column_names(node))
        elif _is_group_term(node):
            taken.update(column_names(node.arguments[0].arguments[1]))
    algebra = _Algebra([name_node(name) for name in others if name not in taken])
    if not (algebra.others or dot_may_be_empty) and name_node(".") in right.walk():
        raise SpecError("'.' stands for the other columns, but the data have none.")
    algebra_text, count = algebra.translate(right, top=True)
    if algebra.counts_exactly:
        _check_term_count(count, right)
    try:
        parsed = formulaic.Formula(algebra_text or "1")
    except formulaic.errors.FormulaicError:
        raise SpecError(f"Cannot make terms of {right.text!r}. Check its operators.") from None

    factors = [[factor.expr for factor in term.factors] for term in parsed]  # type: ignore[attr-defined]
    variables = list(algebra.numbers)
    terms = tuple(tuple(variables[int(f[1:])] for f in term) for term in factors if term != ["1"])
    _check_term_count(len(terms), right)
    if any(term == (response,) for term in terms):
        raise SpecError(f"The response {response.label!r} is also a predictor. Remove it there.")
    groups = tuple(term for bar in algebra.bars for term in _group_terms(response, bar))
    offsets = tuple(algebra.offsets.values())
    # As in R, the last 0 or 1 decides, in whatever brackets it stands.
    intercept = [True, *_intercept_marks(right, is_added=True)][-1]
    return Formula(response, intercept, terms, offsets, groups, tuple(algebra.calls))


def _with_columns_in_ridge(node: Node, unused: list[str]) -> Node:
    """Write out ridge(.), which takes the columns that the formula does not name."""
    if node.is_call("ridge") and node.arguments == (name_node("."),):
        if not unused:
            raise SpecError("In ridge(.), '.' stands for the other columns, but there are none.")
        columns = Node("sum", ("+",) * (len(unused) - 1), tuple(map(name_node, unused)))
        return replace(node, arguments=(columns,))
    if node.kind not in ("sum", "group"):
        return node
    return replace(node, arguments=tuple(_with_columns_in_ridge(x, unused) for x in node.arguments))


def _intercept_marks(node: Node, is_added: bool) -> Iterator[bool]:
    """Yield, for each 0 or 1 among the terms, whether it puts the intercept in."""
    if node.kind == "constant":
        yield (node.value == 1) == is_added
    if node.kind == "call" or _is_bar(node):
        return
    signs = ["+"] * len(node.arguments)
    if node.kind == "sum":
        signs = ["+", *node.value]
    elif node.kind == "prefix":
        signs = [node.value]
    elif node.kind == "infix" and node.value in ("^", "**"):
        signs = ["+"]  # The power is no term.
    for sign, argument in zip(signs, node.arguments, strict=False):
        yield from _intercept_marks(argument, is_added != (sign == "-"))


def with_terms_for_dot(node: Node, formula: Formula) -> Node:
    """Put a formula's terms wherever '.' stands among these."""
    if node == name_node("."):
        return parse(f"({' + '.join(map(term_text, formula.terms)) or 1})")
    if node.kind == "call":
        return node
    arguments = tuple(with_terms_for_dot(argument, formula) for argument in node.arguments)
    return replace(node, arguments=arguments)


def group_text(formula: str) -> str:
    """Return a formula's terms that have normal effects, as they would be added to another."""
    terms = (node for node in parse(formula).walk() if node.is_call(*TERMS) or _is_group_term(node))
    return "".join(f" + {node.text}" for node in terms)


def _is_group_term(node: Node) -> bool:
    return node.kind == "group" and _is_bar(node.arguments[0])


def _is_bar(node: Node) -> bool:
    return node.kind == "infix" and node.value in ("|", "||")


def _group_terms(response: Node, bar: Node) -> list[GroupTerm]:
    within, groups = (read_formula(f"({response.text}) ~ {x.text}", ()) for x in bar.arguments)
    if not (groups.terms and within.is_bare and groups.is_bare):
        raise SpecError(f"Cannot read ({bar.text}). Write a group term as (1 | g) or (x | g).")
    return [GroupTerm(factors, within, bar.value == "|") for factors in groups.terms]


def _check_term_count(count: int, right: Node) -> None:
    if count > limits.COLUMNS:
        raise SpecError(
            f"{right.text[:120]!r} expands to {count:,} terms, over the limit of "
            f"{limits.COLUMNS:,} columns. Use fewer predictors, or fewer interactions."
        )


class _Algebra:
    """This rewrites a formula over placeholders, and bounds the work of expanding it."""

    def __init__(self, others: list[Node]) -> None:
        self.numbers: dict[Node, int] = {}
        """Each variable's placeholder has this number."""
        self.offsets: dict[str, Node] = {}
        self.counts_exactly = True
        """This turns false once something may have made terms merge or cancel."""
        self.bars: list[Node] = []
        self.calls: list[Node] = []
        self.others = others

    def _placeholder(self, node: Node) -> str:
        self.counts_exactly &= node not in self.numbers
        return f"v{self.numbers.setdefault(node, len(self.numbers))}"

    def translate(self, node: Node, top: bool = False) -> tuple[str, int]:
        """Return the text for formulaic, and the most terms that it can make."""
        text, count = self._translate(node, top)
        if count > limits.FORMULA_PRODUCTS:
            raise SpecError(
                f"Expanding {node.text[:120]!r} takes more than {limits.FORMULA_PRODUCTS:,} "
                "products, which is the limit. Lower the power or list the interactions you need."
            )
        return text, count

    def _translate(self, node: Node, top: bool) -> tuple[str, int]:
        if node.kind in ("sum", "prefix", "infix") and {"-", "^", "**"} & {*node.value, node.value}:
            self.counts_exactly = False
        if top and _is_group_term(node):
            self.bars.append(node.arguments[0])
            return "", 0
        if node.is_call(*TERMS):
            if not top:
                raise SpecError(f"Add {node.text} on its own with '+': it cannot be crossed.")
            self.calls.append(node)
            return "", 0
        if node.is_call("offset"):
            if not top or len(node.arguments) != 1 or node.keywords:
                raise SpecError(f"Add {node.text!r} on its own with '+', and give it one argument.")
            self.offsets[node.text] = node.arguments[0]
            return "", 0
        if node.kind == "name" and node.value == ".":
            text = " + ".join(map(self._placeholder, self.others))
            return f"({text})" if text else "", len(self.others)
        if node.kind in ("name", "call"):
            return self._placeholder(node), 1
        if node.kind == "constant" and node.spelling in ("0", "1"):
            return "", 0  # The intercept is settled apart from the terms.
        if node.kind == "group":
            text, count = self.translate(node.arguments[0], top)
            return f"({text})" if text else "", count
        if node.kind == "prefix" and node.value in "+-":
            text, count = self.translate(node.arguments[0])
            return f"{node.value} {text}" if text else "", count
        if node.kind == "sum":
            signs = ("+", *node.value)
            parts = [
                (sign, *self.translate(term, top and sign == "+"))
                for sign, term in zip(signs, node.arguments, strict=True)
            ]
            text = " ".join(f"{sign} {part}" for sign, part, _ in parts if part)
            return text.removeprefix("+ "), sum(count for _, _, count in parts)
        if node.kind == "infix":
            return self._infix(node)
        raise SpecError(f"{node.text!r} is not a term. For arithmetic, wrap it in I(...).")

    def _infix(self, node: Node) -> tuple[str, int]:
        if node.value in ("|", "||"):
            raise SpecError(
                f"Cannot read {node.text[:120]!r}. Add a group term on its own and in brackets, as "
                "in 'y ~ x + (1 | g)'. For a zero part, which pscl writes after a bar, give "
                "zero_inflation='~ z' or hurdle='~ z'."
            )
        left, first = self.translate(node.arguments[0])
        if node.value in ("^", "**"):
            power = node.arguments[1]
            if not power.spelling.isdigit() or power.value < 1:
                raise SpecError(
                    f"In {node.text!r}, '^' crosses terms and takes a whole number. For a power "
                    f"of a column write I({node.text})."
                )
            order = min(int(power.value), first)
            return f"({left})**{order}" if left else "", first ** min(order, 20)
        if node.value not in ("*", "/", ":", "%in%"):
            raise SpecError(f"{node.text!r} is not a term. For a condition, wrap it in I(...).")
        if any(side.kind == "constant" for side in node.arguments):
            raise SpecError(f"{node.text!r} is not a term. For arithmetic, write I({node.text}).")
        right, second = self.translate(node.arguments[1])
        if not left or not right:
            raise SpecError(f"One side of {node.text!r} has no terms. Remove that side.")
        if node.value == "%in%":
            # R crosses the left side with every variable on the right at once.
            return f"({left}):({right.replace('+', ':').replace('*', ':')})", first
        count = {"*": first * second + first + second, "/": first + second, ":": first * second}
        return f"{left} {node.value} {right}", count[node.value]
