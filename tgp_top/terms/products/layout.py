"""Which kernel products a problem's shape allows, by the names of their kernels."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations, product
from typing import NamedTuple

import torch

from tgp_top import _thresholds as thresholds
from tgp_top.data import Record, Task, swap
from tgp_top.terms.kernels.base import BankKernel
from tgp_top.terms.kernels.registry import KERNELS
from tgp_top.typing import ModePair

#: The families of kernels, by name.
FAMILIES = {cls.name: cls for cls in KERNELS if issubclass(cls, BankKernel)}


class NamedProduct(NamedTuple):
    """A support times one kernel a mode: ``"self"``, ``"all"`` for a sum, or an operator's key."""

    support: str
    kernels: list[str]
    title: str


class Recipe(NamedTuple):
    """All that it takes to build an operator again, from other tuples."""

    family: str
    mode: int  # the first that its node type fills
    number: int  # of its graph or similarity
    variant: Sequence[float | str]


RECIPE = Record(Recipe, {"family": str, "mode": int, "number": int, "variant": [int | float | str]})
NAMED_PRODUCT = Record(NamedProduct, {"support": str, "kernels": [str], "title": str})


def mirrored(
    term: NamedProduct, pair: ModePair | None, recipes: Mapping[str, Recipe]
) -> NamedProduct:
    """The term that has, at each tuple, this one's value at the tuple's mirror image."""
    mixes = any(is_mix(recipes[key]) for key in term.kernels if key in recipes)
    if pair is None or (term.support == "diagonal" and not mixes):  # Pair kernels are symmetric.
        return term
    order = swap(torch.arange(len(term.kernels), device="cpu"), pair).tolist()
    return term._replace(kernels=[term.kernels[j] for j in order])


def is_mix(recipe: Recipe) -> bool:
    return FAMILIES[recipe.family].role == "mix"


def mixed_modes(recipes: Mapping[str, Recipe]) -> set[int]:
    """Those whose new nodes some kernel writes as mixes of old ones."""
    return {recipe.mode for recipe in recipes.values() if is_mix(recipe)}


def query_mode(task: Task) -> int:
    """The mode along which a head's queries run. Along the largest, a fold has the fewest."""
    if task.is_knowledge_graph and task.shared_type is not None:
        return task.shared_type[1]
    return max(task.modes, key=lambda j: (task.sizes[j], j))


def first_modes(task: Task) -> list[int]:
    """For each mode, the first that its node type fills."""
    return [task.modes_of(nodes)[0] for nodes in task.nodes]


def main_products(task: Task, recipes: Mapping[str, Recipe]) -> Iterator[NamedProduct]:
    """State dicts of format 1 rest on the order of these, for the kernels of their time."""
    count = len(task.nodes)
    firsts = first_modes(task)
    modes = range(count)
    names = [nodes.name for nodes in task.nodes]
    paired = modes if count <= thresholds.MOST_PAIRED_MODES else range(0)

    def term(
        along: dict[int, str], title: str, support: str = "known", rest: str = "self"
    ) -> NamedProduct:
        return NamedProduct(support, [along.get(j, rest) for j in modes], title)

    def offered(j: int, *roles: str) -> dict[str, str]:
        kernels = {key: FAMILIES[r.family] for key, r in recipes.items() if r.mode == firsts[j]}
        return {
            key: f"{names[j]}: {cls.title}" for key, cls in kernels.items() if cls.role in roles
        }

    # Along either mode of a pair, a walk through the tuples gives the same paths.
    walked = task.modes[-1] if len(task.modes) < count else task.sizes.index(min(task.sizes))
    within = count == 2 and task.symmetric is not None
    for j in modes:
        roles = ["slices", "side"]
        if count != 2 or (j == walked and not within):
            roles.append("spectral")
        if j == query_mode(task):
            roles.append("answers")
        for key, title in offered(j, *roles).items():
            yield term({j: key}, title)
            if task.kind != "tuples" and key in offered(j, "side"):
                yield term({j: key}, title, "listed" if task.kind == "values" else "false")
    sides, links = (
        [list(offered(j, *roles).items()) for j in modes]
        for roles in (["side"], ["slices", "spectral"])
    )
    for a, b in combinations(paired, 2):
        both = list(product(sides[a][:1] + links[a][:1], sides[b][:1] + links[b][:1]))
        both += [
            (left, right)
            for left, right in product(sides[a], sides[b])
            if recipes[left[0]].family == recipes[right[0]].family == "nearby"
            and recipes[left[0]].variant == recipes[right[0]].variant
        ]
        for left, right in both:
            yield term({a: left[0], b: right[0]}, f"{left[1]}, with {right[1]}")
    for j in modes if count > 2 else ():
        yield term({j: "all"}, f"tuples that differ only in {names[j]}")
        for k in (k for k in paired if k != j and links[k]):
            yield term({j: "all", k: links[k][0][0]}, f"{links[k][0][1]}, with any {names[j]}")
    twice = task.shared_type
    if twice is not None:
        a, b = twice
        if task.symmetric is None:
            yield term({}, "the tuple turned round", "turned")
            for j in modes:
                for key, title in offered(j, "slices").items():
                    yield term({j: key}, f"{title}, turned round", "turned")
        yield term({a: "self", b: "self"}, "a node with itself", "diagonal", "all")
        for key, title in offered(a, "pair").items():
            yield term({a: key, b: "self"}, title, "diagonal", "all")


def mixed_products(task: Task, recipes: Mapping[str, Recipe]) -> Iterator[NamedProduct]:
    """Those for new nodes: each has a mix along some mode."""
    modes = range(len(task.nodes))
    firsts = first_modes(task)
    own = [{key: r for key, r in recipes.items() if r.mode == first} for first in firsts]
    new = [[key for key, recipe in each.items() if is_mix(recipe)] for each in own]
    old = [[key for key, recipe in each.items() if not is_mix(recipe)] for each in own]
    # The first mix of each graph stands for the others in the terms that add less.
    first = {(r.mode, r.family, r.number): key for key, r in reversed([*recipes.items()])}
    leading = [[key for key in keys if key in first.values()] for keys in new]

    def terms(
        along: dict[int, str], support: str = "known", rest: str = "self"
    ) -> list[NamedProduct]:
        named = {j: recipes[key] for j, key in along.items() if key in recipes}
        parts = [f"{task.nodes[j].name}: {FAMILIES[r.family].title}" for j, r in named.items()]
        title = ", with ".join(parts) + {"turned": ", turned round"}.get(support, "")
        supports = [support, "false"] if support == "known" and task.kind == "labels" else [support]
        kernels = [along.get(j, rest) for j in modes]
        return [NamedProduct(name, kernels, title) for name in supports]

    for j in modes:
        for key in new[j]:
            yield from terms({j: key})
        for key in leading[j]:
            for k in (k for k in modes if k != j and len(modes) <= thresholds.MOST_PAIRED_MODES):
                for other in [*old[k], "all"] if len(modes) > 2 else old[k]:
                    yield from terms({j: key, k: other})
    able = [j for j in modes if new[j]]
    paired = combinations(able, 2) if len(able) <= thresholds.MOST_PAIRED_MODES else ()
    for group in [*paired, able] if len(able) > 2 else paired:
        for place in range(max(len(new[j]) for j in group)):
            yield from terms({j: new[j][place % len(new[j])] for j in group})
    pair = task.shared_type
    if pair is not None:
        for a, b in (pair, pair[::-1]):
            for key in new[a]:
                yield from terms({a: key, b: "self"}, "diagonal", "all")
            for key in leading[a]:
                yield from terms({a: key, b: key}, "diagonal", "all")
                yield from terms({a: key}, "turned") if task.symmetric is None else ()


def on_residuals(terms: list[NamedProduct], recipes: Mapping[str, Recipe]) -> list[NamedProduct]:
    """Latent factors miss what only a few nodes share, which their neighbours' residuals show."""
    return [
        NamedProduct("residual", kernels, f"{title}, beyond the latent factors")
        for support, kernels, title in terms
        if support == "known"
        and [recipes[key].family for key in kernels if key in recipes] == ["neighbors"]
    ]


def with_mirrors(
    task: Task, given: Iterable[NamedProduct], recipes: Mapping[str, Recipe]
) -> list[NamedProduct]:
    """Some terms, each beside its mirror image."""
    terms = []
    for term in given:
        for each in (term, mirrored(term, task.symmetric, recipes)):
            if each not in terms:
                terms.append(each)
    return terms
