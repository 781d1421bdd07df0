"""What reports and pictures call a model's components: by the user's names, or else by number."""

from collections.abc import Iterable

from emjax.families.composite.assortment import Assortment
from emjax.models.model import Model
from emjax.parameters.entries import Entry


class ComponentNames:
    """The names of a model's components, and the component to which each of its entries belongs.

    A name comes from a dict of families, from a chain's levels, or from labels that were text.
    """

    def __init__(self, model: Model, classes: Iterable[str] | None):
        self.given = given_names(model, classes)
        """The user's name for each component, or the empty text."""
        self.short = [name or str(j) for j, name in enumerate(self.given)]
        """That name, or else the number."""
        self.titles = [name or f"{model.latent_name} {j}" for j, name in enumerate(self.given)]
        """That name, or else one such as "state 2"."""
        family = getattr(model, "components", None)
        parts = family.placed() if isinstance(family, Assortment) else []
        self._lone_parts = {part.name: part.span.start for part in parts if not part.has_axis}

    def owner(self, entry: Entry) -> int | None:
        """Find the one component that an entry describes, if it is not common to several."""
        if entry.is_of_component:
            return int(entry.labels[0])
        part, dot, _ = entry.name.partition(".")
        return self._lone_parts.get(part) if dot else None

    def within_section(self, entry: Entry) -> tuple[str, ...]:
        """Give an entry's labels without its own component, and with the target of a move named."""
        moves = {f"to {j}": f"to {name}" for j, name in enumerate(self.short)}
        return tuple(moves.get(label, label) for label in entry.labels[entry.is_of_component :])


def given_names(model: Model, classes: Iterable[str] | None) -> tuple[str, ...]:
    """List the user's name for each component, or the empty text. `classes` are those of labels."""
    names = model.own_names() or tuple(classes or ())
    return (*names, *[""] * model.n_latent)[: model.n_latent]
