"""Imports point one way, and no module reaches into another's private members."""

import ast
import re
from pathlib import Path

import pytest

import xqcvx
from xqcvx.cli import main

ROOT = Path(xqcvx.__file__).parent
MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in sorted(ROOT.rglob("*.py"))}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in MODULES.items()}
LAYERS = [
    "__init__ __main__",
    "cli",
    "asymptotics datasets validation",
    "estimators",
    "plots",
    "storage",
    "fitted",
    "models",
    "inference",
    "smoothing",
    "solvers",
    "problems",
    "data",
    "basis",
    "files",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}
UNKNOWN_TO = {"models": ("pandas", "matplotlib"), "inference": ("pandas", "matplotlib"), "fitted": ("matplotlib",)}


def depth(module):
    """The exceptions and the private helpers lie below every layer."""
    top = module.split(".")[0]
    return DEPTH[top] if top in DEPTH or not (top.startswith("_") or top == "exceptions") else len(LAYERS)


def imports(tree):
    """Every name that is imported, in full, wherever the statement stands."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "write imports in full"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_imports(tree):
    """The package's modules that are imported."""
    for name in imports(tree):
        if name.startswith("xqcvx.") and name != "xqcvx.__version__":
            name = name.removeprefix("xqcvx.")
            parent = name.rpartition(".")[0]
            yield next(m for m in (name, f"{name}.__init__", parent, f"{parent}.__init__", "__init__") if m in MODULES)


def test_imports_point_down():
    upward = [
        (name, other) for name, tree in TREES.items() for other in own_imports(tree) if depth(other) < depth(name)
    ]
    assert not upward


def test_no_modules_form_a_cycle():
    from graphlib import TopologicalSorter

    def is_own_package(name, other):  # `from xqcvx.plots import style` names the package only on the way
        return other.endswith("__init__") and name.startswith(other.removesuffix("__init__"))

    graph = {name: {o for o in own_imports(tree) if not is_own_package(name, o)} for name, tree in TREES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_layers_do_not_know_what_is_not_their_job():
    for name, tree in TREES.items():
        libraries = {imported.split(".")[0] for imported in imports(tree)}
        assert not libraries & set(UNKNOWN_TO.get(name.split(".")[0], ())), name


def test_a_model_is_seen_only_through_what_it_exports():
    for name, tree in TREES.items():
        for other in own_imports(tree):
            if inside := re.fullmatch(r"(models\.\w+)\.(\w+)", other):
                assert name.startswith(inside[1]) or inside[2] == "__init__", (name, other)
                assert name.split(".")[0] not in ("fitted", "plots"), (name, other)


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in ("_replace", "_asdict", "_fields")


@pytest.mark.parametrize("layer", sorted({name.split(".")[0] for name in MODULES}))
def test_private_members_stay_in_their_module(layer):
    for name in (name for name in MODULES if name.split(".")[0] == layer):
        nodes = list(ast.walk(TREES[name]))
        defined = {getattr(node, "name", None) for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
        defined |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        for node in nodes:
            if isinstance(node, ast.Attribute) and is_private(node.attr) and node.attr not in defined:
                # sys._getframe is documented, and Numba has no public way to choose a dispatcher's cache.
                owners = "self", "cls", "super()", "sys", "dispatcher"
                assert ast.unparse(node.value) in owners, f"{name}:{node.lineno}"
        for imported in (imported for imported in imports(TREES[name]) if imported.startswith("xqcvx.")):
            path = imported.removeprefix("xqcvx.")
            assert not is_private(path.split(".")[-1]) or {path, f"{path}.__init__"} & set(MODULES), (name, imported)


def test_every_flag_that_a_message_advises_exists(capsys):
    for command in ("fit", "predict", "demo"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
    known = {"--version", *re.findall(r"--[a-z][a-z-]*", capsys.readouterr().out)}
    for name, tree in TREES.items():
        texts = (
            node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and isinstance(node.value, str)
        )
        assert {flag for text in texts for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]*", text)} <= known, name
