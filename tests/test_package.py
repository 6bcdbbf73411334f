"""Rules that hold for the package's source as a whole."""

import ast
from collections import defaultdict
from pathlib import Path

import lss_dask

PACKAGE = Path(lss_dask.__file__).parent


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(str(path.relative_to(PACKAGE)))
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def public_annotations():
    """Each annotation of what `lss_dask` exports, with the name that it belongs to."""
    for name in lss_dask.__all__:
        exported = getattr(lss_dask, name)
        members = {name: exported}
        if isinstance(exported, type):
            bases = [base for base in exported.__mro__ if base.__module__.startswith("lss_dask")]
            members = {f"{name}.{key}": v for base in bases for key, v in vars(base).items()}
            members |= {f"{name} ({base.__name__})": base for base in bases}
        for label, member in members.items():
            if "._" not in label or label.endswith(".__init__"):
                member = getattr(member, "fn", member)  # under scikit-learn's `available_if`
                for key, text in getattr(member, "__annotations__", {}).items():
                    yield f"{label}: {key}", text


def test_the_public_interface_has_real_types():
    annotations = dict(public_annotations())
    assert {"LSSClassifier.predict_proba: X", "coreset: return"} <= annotations.keys()
    untyped = {name: text for name, text in annotations.items() if "Any" in text}
    assert {name.rpartition(" ")[2] for name in untyped} == {"details_"}  # free-form JSON


def test_type_checkers_see_every_public_name():
    stub = ast.parse((PACKAGE / "__init__.pyi").read_text("utf-8"))
    imports = (node for node in stub.body if isinstance(node, ast.ImportFrom))
    homes = {alias.asname: node.module for node in imports for alias in node.names}
    assert homes == {name: getattr(lss_dask, name).__module__ for name in lss_dask.__all__}
    assert (PACKAGE / "py.typed").exists()
