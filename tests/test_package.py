import ast
import inspect
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import emjax as em

ROOT = Path(em.__file__).parent
ENGINE = ["runtime", "numerics", "parameters", "data", "families", "models", "engine", "execution"]
LAYERS = [*ENGINE, "search", "inference", "api", "datasets", "sklearn", "plot", "cli"]
API = LAYERS.index("api")
IMPORTERS = ("import_module", "__import__")


def imported_names(source, package):
    """Yield what some source imports, at any depth. `{}` stands for a part that is computed."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(IMPORTERS):
            name = [*node.args, *(keyword.value for keyword in node.keywords)][0]
            parts = name.values if isinstance(name, ast.JoinedStr) else [name]
            spelt = "".join(
                part.value if isinstance(part, ast.Constant) else "{}" for part in parts
            )
            yield resolve_name(spelt, package)


def imported_layers(source, package):
    """Name the layers that some source imports from. Anything else in emjax is above them all."""
    names = [name.split(".") for name in imported_names(source, package)]
    return {"".join(name[1:2]) for name in names if name[0] == "emjax"}


@pytest.mark.parametrize(
    ("source", "layer"),
    [
        ("def f():\n    from emjax.models.single import Single", "models"),
        ("if TYPE_CHECKING:\n    import emjax.api.fit", "api"),
        ("from ..models import single", "models"),
        ("importlib.import_module('emjax.models.single').Single", "models"),
        ("import_module(f'emjax.models.{name}')", "models"),
        ("import_module(name='..engine', package=__package__)", "engine"),
        ("__import__(f'emjax.{layer}.single')", "{}"),
        ("import emjax", ""),
    ],
)
def test_every_form_of_import_is_seen(source, layer):
    assert imported_layers(source, "emjax.families") == {layer}


def test_imports_point_only_down():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)
    upward = {}
    for height, layer in enumerate(LAYERS):
        # The package's own names load on first use, and the highest of them are those of api/.
        allowed = {*LAYERS[: height + 1], *(["", "__version__"] if height >= API else [])}
        for path in (ROOT / layer).rglob("*.py"):
            package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
            if found := imported_layers(path.read_text(encoding="utf-8"), package) - allowed:
                upward[path] = found
    assert upward == {}


def test_a_family_imported_alone_reaches_the_models_and_emjax_alone_imports_no_jax():
    script = (
        "import sys, emjax; assert 'jax' not in sys.modules; "
        "from emjax.families.poisson import Poisson; assert 'emjax.models' not in sys.modules; "
        "print(Poisson(rate=[1.0, 2.0]).marginal(1).rate)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[2.]\n"


def test_emjax_refuses_with_its_own_class_so_that_a_bug_is_never_taken_for_a_refusal():
    plain = [p for p in ROOT.rglob("*.py") if "raise ValueError" in p.read_text(encoding="utf-8")]
    assert plain == []


def test_importing_changes_no_setting_and_creates_no_array():
    script = (
        "import jax; before = dict(jax.config.values); from emjax import *; "
        "assert all(jax.config.values[name] == value for name, value in before.items()); "
        "assert not jax.live_arrays()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


UNNEEDED = {
    *("optax", "tqdm", "threadpoolctl", "pyarrow", "pandas", "matplotlib", "sklearn"),
    *("narwhals", "python_calamine"),
    *("scipy.optimize", "scipy.special", "scipy.stats", "scipy.sparse"),
}
"""JAX itself imports `scipy.linalg` for LAPACK, and `multihost_utils` in `device_put`."""


@pytest.mark.parametrize(
    "work",
    [
        "em.select, em.Mixture(em.Gaussian(), 3), em.HMM(em.Gaussian(), 2), em.Optax",
        pytest.param(
            "em.fit(em.Mixture(em.Gaussian(), 3), y).summary(); "
            "em.fit(em.HMM(em.Gaussian(), 2), y).summary(); "
            "repr(em.select(em.Mixture(em.Gaussian(), 2), y, components=[1, 2]))",
            marks=pytest.mark.thorough,
        ),
    ],
    ids=["names", "fits"],
)
def test_a_plain_script_imports_only_what_it_needs(work):
    script = (
        "import sys, jax, equinox; before = set(sys.modules); import emjax as em; "
        "y = em.datasets.load('faithful').data; em.fit; "
        "assert 'jax.experimental.multihost_utils' not in set(sys.modules) - before; "
        f"{work}; print(*set(sys.modules) - before)"
    )
    imported = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not UNNEEDED.intersection(imported)


def test_the_default_optimiser_is_made_once():
    assert em.Optax().optimizer is em.Optax(steps=3).optimizer
    assert type(em.Optax().optimizer).__module__.startswith("optax")


def test_every_public_name_is_documented():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in em.__all__:
        assert getattr(em, name).__doc__, name
        assert f"`{name}" in reference, name


def test_public_names_document_their_arguments_and_give_an_example():
    public = [
        getattr(m, name) for m in (em, em.plot, em.sklearn, em.datasets) for name in m.__all__
    ]
    for function in filter(inspect.isfunction, public):
        for name in inspect.signature(function).parameters:
            assert re.search(rf"\b{name}\b[^\n]*:", function.__doc__), (function, name)
    assert sum(">>>" in thing.__doc__ for thing in public) >= 0.75 * len(public)
