"""The rules of docs/architecture.md, read from the source."""

import ast
import re
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
import torch
from torch import nn

import torchmem as tm

PACKAGE = Path(tm.__file__).parent
FLOORS = [  # from the ground up
    {"_checks", "_progress", "_table", "_tensors", "_former_names", "errors"},
    {"memristors"},
    {"circuit"},
    {"dynamics", "encoding"},
    {"nn"},
    {"chip"},
    {"programming"},
    {"convert"},
    {"presets"},
    {"analysis", "training"},
    {""},
]
TORCHS_OWN = set(dir(nn.Conv1d(1, 1, 1)))


def name_of(file):
    return ".".join(file.relative_to(PACKAGE).with_suffix("").parts).removesuffix("__init__")


SOURCES = {name_of(f).rstrip("."): f.read_text("utf-8") for f in PACKAGE.rglob("*.py")}


def floor_of(module):
    return module.partition(".")[0]


def level_of(module):
    (level,) = [at for at, names in enumerate(FLOORS) if floor_of(module) in names]
    return level


@cache
def walked(source):
    return list(ast.walk(ast.parse(source)))


def nodes(source, *kinds):
    return [node for node in walked(source) if isinstance(node, kinds)]


def imports(source):
    """Every (module, name or None), also in functions and under TYPE_CHECKING."""
    for node in nodes(source, ast.Import, ast.ImportFrom):
        for alias in node.names:
            if isinstance(node, ast.Import):
                yield alias.name, None
            else:
                assert not node.level, "relative imports would escape these tests"
                yield node.module, alias.name


def own_imports(source, sources):
    for module, name in imports(source):
        if floor_of(module) == "torchmem":
            module = module.partition(".")[2]
            inner = f"{module}.{name}".lstrip(".")
            yield (inner, None) if inner in sources else (module, name)


def upward_imports(sources):
    return [
        (module, other)
        for module, source in sources.items()
        for other, _ in own_imports(source, sources)
        if level_of(other) > level_of(module)
    ]


def check_for_circles(sources):
    graph = {name: {m for m, _ in own_imports(text, sources)} for name, text in sources.items()}
    TopologicalSorter(graph).prepare()


def is_private(name):
    return bool(re.fullmatch(r"_[A-Za-z]\w*", name)) and name not in TORCHS_OWN


def private_names(source):
    """Those that the source defines."""
    names = {node.name for node in nodes(source, ast.FunctionDef, ast.ClassDef)}
    for node in nodes(source, ast.Name, ast.Attribute):
        if isinstance(node.ctx, ast.Store) and (isinstance(node, ast.Name) or is_self(node.value)):
            names.add(node.id if isinstance(node, ast.Name) else node.attr)
    return set(filter(is_private, names))


def is_self(node):
    return isinstance(node, ast.Name) and node.id in ("self", "cls")


def reaches(sources):
    """Each use of an underscore name that another floor defines."""
    owners, found = {}, []
    for module, source in sources.items():
        for name in private_names(source):
            owners.setdefault(name, set()).add(floor_of(module))
    for module, source in sources.items():
        floor = floor_of(module)
        for other, name in own_imports(source, sources):
            if name and is_private(name) and floor_of(other) != floor:
                found.append((module, name))
        for node in nodes(source, ast.Attribute, ast.Constant):
            name = node.attr if isinstance(node, ast.Attribute) else node.value
            floors = owners.get(name, {floor}) if isinstance(name, str) else {floor}
            # Where two floors have the name, only a use on self or in a lower floor is surely fair.
            own = isinstance(node, ast.Attribute) and is_self(node.value)
            lowest = min(map(level_of, floors)) == level_of(floor)
            if (floor not in floors or not (own or lowest)) and module != "_former_names":
                found.append((module, name))
    return found


def modules_with(*words):
    return {module for module, source in SOURCES.items() if any(word in source for word in words)}


def test_a_floor_imports_only_from_those_below_it():
    assert upward_imports(SOURCES) == []


def test_no_import_runs_in_a_circle():
    check_for_circles(SOURCES)


def test_no_floor_uses_the_underscore_names_of_another():
    assert reaches(SOURCES) == []


def test_the_three_checks_find_what_they_look_for():
    typed = "if TYPE_CHECKING:\n    from torchmem.nn.a import A"
    assert upward_imports({"nn.a": "", "circuit.b": typed}) == [("circuit.b", "nn.a")]
    with pytest.raises(ValueError, match="cycle"):
        check_for_circles({"nn.a": "from torchmem.nn import b", "nn.b": typed})
    for use in ("layer._secret", "getattr(layer, '_secret')", "from torchmem.nn.a import _secret"):
        for own in ("", "\nself._secret = 2"):
            found = reaches({"nn.a": "self._secret = 1", "chip.b": use + own})
            assert found == [("chip.b", "_secret")]


def torchs_private_names(sources):
    """Each use outside nn/interop of an underscore name that the package does not own."""
    ours = set().union(*map(private_names, sources.values()))
    # What every subclass of nn.Module works with, and the private names of Python itself.
    usual = {"_modules", "_parameters", "_buffers", "_get_name", "_apply", "_getframe", "_replace"}
    usual |= {"_load_from_state_dict", "_save_to_state_dict"}
    known, found = {*dir(nn.LSTM(1, 1)), *dir(torch), *TORCHS_OWN}, set()
    for module, source in sources.items():
        names = {node.attr for node in nodes(source, ast.Attribute)}
        names |= {node.value for node in nodes(source, ast.Constant) if node.value in known}
        for other, name in imports(source):
            names |= {*other.split("."), name or ""} if floor_of(other) == "torch" else set()
        if not module.startswith("nn.interop."):
            found |= {(module, n) for n in names - ours - usual if re.match(r"_[A-Za-z]", n)}
    return found


def test_torchs_private_names_are_behind_interop():
    assert torchs_private_names(SOURCES) == set()
    for use in ("torch._C.x", "vars(m)['_forward_hooks']", "from torch._dynamo import skip"):
        assert len(torchs_private_names({"chip.a": use, "nn.interop.b": use})) == 1


def test_torchdiffeq_has_one_door():
    users = [m for m, text in SOURCES.items() if "torchdiffeq" in dict(imports(text))]
    assert users == ["dynamics.integrate"]


def test_the_programmer_touches_no_flux():
    """It may ask the nominal law for a flux, but never a layer."""
    for module in (module for module in SOURCES if floor_of(module) == "programming"):
        for node in nodes(SOURCES[module], ast.Attribute):
            on_a_layer = ast.unparse(node.value).endswith(("layer", "member"))
            secret = ("flux", "memductance", "weight", "bias", "variation", "stuck", "crossbar")
            assert not (on_a_layer and node.attr in secret) or (module == "programming.reports"), (
                module,
                ast.unparse(node),
            )


def test_the_papers_algorithms_know_nothing_of_faults():
    for module in (module for module in SOURCES if module.startswith("programming.algorithms")):
        used = {other for other, _ in own_imports(SOURCES[module], SOURCES)}
        assert not used & {"programming.faults", "programming.remapping", "nn.state.hardware"}, (
            module
        )


def test_magic_stays_where_its_reasons_are():
    assert modules_with(".__class__ =") == {"nn.interop.in_place"}
    assert modules_with("__code__", "co_names") == {"convert.inspection"}
    assert modules_with("_getframe", "currentframe", "inspect.stack") == {
        "_checks",
        "nn.interop.callers",
        "nn.interop.recomputation",
    }


def test_the_architecture_page_names_real_files_and_functions():
    page = (PACKAGE.parent / "docs" / "architecture.md").read_text("utf-8")
    places = re.findall(r"`(?!tests/)(\w+/[\w/]+\.py)(?:: (\w+))?`", page)
    assert len(places) > 30
    for file, name in places:
        assert re.search(rf"(def|class) {name}\b", (PACKAGE / file).read_text("utf-8")), name
