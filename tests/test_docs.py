import ast
import re

import numpy as np
import pytest
from cases import MU0, ROOT, simulate, small

import cupymag_fx
from cupymag_fx.config import schema, studies, yaml_text
from cupymag_fx.config.maps import Map
from cupymag_fx.config.microstructure import Grains
from cupymag_fx.config.section import Section
from cupymag_fx.config.shapes import Shape

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def keys(model, prefix=""):
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Section):
            yield from keys(field.annotation, f"{name}.")
        elif name != "study":
            yield prefix + name, field


def as_lists(value):
    return [as_lists(item) for item in value] if isinstance(value, tuple) else value


def test_the_config_reference_has_every_key_with_its_default():
    fields = dict(keys(schema.Config)) | dict(keys(Shape, "mesh.defects."))
    fields |= dict(keys(Grains, "mesh.grains.")) | dict(keys(Map, "mesh.map."))
    for study in (
        studies.Relax,
        studies.Dynamics,
        studies.Modes,
        studies.Barrier,
        studies.Hysteresis,
    ):
        fields |= dict(keys(study, "study."))
    rows = re.findall(
        r"^\| `([\w.]+)` \|([^|]*)\|", page("config").partition("## Keys")[2], re.MULTILINE
    )
    documented = {key: yaml_text.parse(default.strip(" `"), key) for key, default in rows}
    assert documented == {
        key: "required" if f.is_required() else as_lists(f.default) for key, f in fields.items()
    }


def test_the_api_page_has_every_public_member():
    members = {
        name for kind in (cupymag_fx.Simulation, cupymag_fx.PeriodicCell) for name in vars(kind)
    }
    documented = set(re.findall(r"^\| `(\w+)", page("python"), re.MULTILINE))
    assert {name for name in members if not name.startswith("_")} == documented - {
        "PeriodicCell",
        "x",
        "dx",
    }


@pytest.mark.parametrize("name", ["terms", "python"])
def test_the_code_in_the_docs_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spaces = []
    for code in re.findall(r"```python\n(.*?)```", page(name), re.DOTALL):
        spaces.append({})
        exec(code, spaces[-1])
    assert spaces
    if name == "terms":
        # A helix of the natural period has the density -D²/(4A).
        assert spaces[0]["sim"].energies()["total"] / (126e-9 * 63e-9 * 6e-9) == pytest.approx(
            -1e5, rel=0.03
        )
        assert (tmp_path / "helix.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    targets = re.findall(r"\]\(([^)#]+)", path.read_text())
    assert [target for target in targets if not (path.parent / target).exists()] == []


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_anchors_name_a_heading(path):
    for target, anchor in re.findall(r"\]\(([^)#]*)#([^)]+)\)", path.read_text()):
        text = (path.parent / target if target else path).read_text().lower()
        headings = re.findall("^#+ (.*)", text, re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in headings]


def modules():
    for path in (ROOT / "cupymag_fx").rglob("*.py"):
        name = ".".join(path.relative_to(ROOT / "cupymag_fx").with_suffix("").parts)
        yield name, ast.parse(path.read_text())


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("cupymag_fx"):
            yield from (f"{node.module}.{a.name}".removeprefix("cupymag_fx.") for a in node.names)


def test_imports_point_one_way():
    table = page("architecture").partition("\n## ")[0]
    layers = re.findall(r"^\| `([\w.]+)` \|", table, re.MULTILINE)
    packages = {path.parent.name for path in (ROOT / "cupymag_fx").glob("*/__init__.py")}
    assert packages <= set(layers)
    basics = {"errors", "files", "locks", "messages", "processes", "ranks", "spreadsheets"}

    def place(name):
        holders = [layer for layer in layers if f"{name}.".startswith(f"{layer}.")]
        if holders:
            return layers.index(max(holders, key=len))
        return -1 if name.partition(".")[0] in basics else layers.index("bench")

    for name, tree in modules():
        for used in imported(tree) if "." in name else ():
            assert place(used) <= place(name), f"{name} imports {used}"


def test_nothing_reaches_into_physics():
    import cupymag_fx.physics as physics

    owners = {"model", "magnet", "readout", "functions"}
    for name, tree in modules():
        if name.startswith("physics."):
            continue
        for used in (used for used in imported(tree) if used.startswith("physics")):
            assert used.removeprefix("physics.") in physics.__all__, f"{name} imports {used}"
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr):
                owner = ast.unparse(node.value).rpartition(".")[2].lstrip("_")
                assert owner not in owners, f"{name} reads {ast.unparse(node)}"


def recipe(heading):
    names = {}
    exec(
        re.search(f"## {heading}.*?```python\n(.*?)```", page("architecture"), re.DOTALL)[1], names
    )
    return names


def test_the_recipe_for_a_solver_relaxes():
    sim = simulate(small(magnetoelastic=False, solver={"torque": 10}))
    field = (2e5, 1e5, 0)
    engine = sim._engine
    solver = recipe("Adding a solver")["SteepestDescent"](engine.model, engine.case.config.solver)
    assert sim.torque(field) > 1e4
    with solver.evaluated(engine.m) as at:
        solver.relax(at, 2000, lambda _: None)
    assert sim.torque(field) <= 10


def test_the_recipe_for_a_long_range_term_has_its_closed_form(monkeypatch):
    """A wave of charge k sin(kx) has the energy k²/(4 (k² + 1/λ²)) in units of μ0 Ms²."""
    from cupymag_fx.physics import lowering

    def couplings(config, potential, assembler, media, matter, grid, *_):
        return [recipe("Adding a long-range term")["screened"](assembler, matter.home, grid, 2e-8)]

    monkeypatch.setattr(lowering, "_couplings", couplings)
    monkeypatch.setattr(lowering, "CORE_TERMS", (*lowering.CORE_TERMS, "screened"))
    mesh = {"box": [1e-7, 2e-9, 2e-9], "size": 1e-9}
    sim = simulate({"material": {"Ms": 1e6, "A": 1e-11}, "mesh": mesh})
    k = 2 * np.pi / 1e-7
    sim.set_magnetization(lambda x: (np.cos(k * x[0]), np.sin(k * x[0]), 0))
    density = sim.energies()["screened"] / (4e-25 * MU0 * 1e12)
    assert density == pytest.approx(k**2 / 4 / (k**2 + 2e-8**-2), rel=3e-3)


def test_solvers_and_physics_hold_no_c():
    for layer in ("solvers", "physics", "linalg", "studies"):
        for path in (ROOT / "cupymag_fx" / layer).rglob("*.py"):
            assert not re.search(r"real\*|const |\* i \+|Kernel\(", path.read_text()), path
