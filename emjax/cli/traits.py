"""The flags of item response models, and the scores that `predict` writes for them."""

from argparse import Namespace
from itertools import product
from typing import Any

import numpy as np

import emjax
from emjax.cli.columns import Numbers
from emjax.data.data import Data
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace


def latent_trait(options: Namespace) -> emjax.LatentTrait:
    """Make the family that `--traits` asks for."""
    shared = "discrimination" if options.rasch else ()
    items = (options.items or "graded").replace("-", "_")
    return emjax.LatentTrait(options.traits, items, shared=shared, correlated=options.correlated)


def with_pattern(model: Any, options: Namespace, numbers: Numbers) -> Any:
    """Start each discrimination at one where `--measured-by` lists its item, and else at zero."""
    if not options.measured_by:
        return model
    pattern = np.stack([_pattern(options, numbers)] * model.n_latent)
    return model.with_parameters({"discrimination": pattern})


def zeros_to_hold(options: Namespace, numbers: Numbers) -> list[str]:
    """Spell the zeros of that pattern, for `fixed`."""
    if not options.measured_by:
        return []
    zeros = np.argwhere(_pattern(options, numbers) == 0).tolist()
    each = product(range(options.components), zeros)
    return [f"discrimination[{j}, {numbers.uses.y[item]}, {trait}]" for j, (item, trait) in each]


def _pattern(options: Namespace, numbers: Numbers) -> np.ndarray:
    scales = [list(map(numbers.table.find, own)) for own in options.measured_by]
    if strays := [name for own in scales for name in own if name not in numbers.uses.y]:
        raise RefusalError(f"--measured-by names {strays[0]!r}, which is not among the items")
    pattern = np.array([[name in own for own in scales] for name in numbers.uses.y], float)
    if not pattern.any(1).all():
        raise RefusalError(
            f"no --measured-by lists {numbers.uses.y[pattern.any(1).argmin()]!r}; "
            "choose the items with --columns"
        )
    return pattern


def scores(model: Any, data: Data, labels: np.ndarray) -> dict[str, np.ndarray]:
    """Give the columns of each row's traits within its likeliest component, if it has any."""
    if not isinstance(model.family, emjax.LatentTrait):
        return {}
    answers = replace(data, groups=None, gate_x=None, positions=None, ranks=None, elapsed=None)
    each = [model.component(j).scores(answers) for j in range(model.n_latent)]
    means, deviations = np.array(each)[labels, :, np.arange(len(labels))].transpose(1, 2, 0)
    found = {}
    for trait, (mean, deviation) in enumerate(zip(means, deviations)):
        found |= {f"trait_{trait}": mean, f"trait_{trait}_sd": deviation}
    return found
