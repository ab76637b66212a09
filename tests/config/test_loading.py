from pathlib import Path

import numpy as np
import pytest
import yaml
from cases import MU0, TILTED_SWEEP, small
from hypothesis import given
from hypothesis import strategies as st

from cupymag_fx import InputError
from cupymag_fx.config import loading, overrides, yaml_text
from cupymag_fx.config.quantities import to_si

TEXT = """\
# µ-magnet, 20 °C
material: {preset: Ni50Fe50, A: 1e-11}
mesh:
  box: [80 nm, 70nm, 0.05 µm]
  size: 1.0e-8
  cell: hex
study: {kind: relax, field: [20 mT, 250 Oe, 0]}
solver: {method: gspm, dt: 3 ps}
stress: {xx: 6 MPa}
"""


def load(tmp_path, data):
    (tmp_path / "case.yaml").write_bytes(data)
    return loading.from_file(tmp_path / "case.yaml").config


def test_quantities_arrive_in_si(tmp_path):
    config = load(tmp_path, TEXT.encode())
    assert config.mesh.box == (80e-9, 70e-9, 50e-9)
    assert config.study.field == pytest.approx((0.02 / MU0, 250e3 / (4 * np.pi), 0))
    assert (config.solver.dt, config.stress.xx, config.material.A) == (3e-12, 6e6, 1e-11)


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("µm", "um").encode("cp1252"),
        TEXT.replace("20 mT", "20\xa0mT").encode(),
        TEXT.replace("hex", "HEX")
        .replace("relax", "Relax")
        .replace("gspm", "GSPM")
        .replace("Ni50Fe", "ni50fe")
        .encode(),
    ],
)
def test_configs_as_editors_save_them(tmp_path, data):
    assert load(tmp_path, data) == load(tmp_path, TEXT.encode())


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (TEXT.encode("cp1252"), "line 4.*not UTF-8"),
        (TEXT.replace("1.0e-8", "1,0e-8").encode(), "mesh.size.*decimal point"),
        (TEXT.replace("  size", "\tsize").encode(), "line 5.*tabs"),
        ((TEXT + "mesh: {}").encode(), "line 10: duplicate key 'mesh'"),
        (TEXT.replace("hex", "hex\0").encode(), "line 6: remove the control character U.0000"),
        (b"", "must hold keys"),
        (b"a: " + b"[" * 5000, "nested deeper than 20"),
        (b"a: &a [*a]", "aliases expand"),
        (
            "".join(
                f"k{i + 1}: &k{i + 1} [{f'*k{i},' * 9 if i else 1}]\n" for i in range(9)
            ).encode(),
            "aliases expand",
        ),
        (b"#" * 1_000_001, "at most 1000000 bytes"),
    ],
    ids=range(10),
)
def test_unreadable_configs_name_the_cause(tmp_path, data, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, data)


@pytest.mark.parametrize("text", ["", " ", "#N/A"])
def test_an_override_without_a_value_does_not_clear_the_key(text):
    with pytest.raises(InputError, match="gives no value"):
        overrides.apply(small(), [f"study.refine={text}"])


@given(
    st.floats(1e-30, 1e30), st.sampled_from(["{!r}", "{:.17e}", "{:.17E}", "+{:.17g}", "'{!r}'"])
)
def test_any_spelling_of_a_number_is_that_number(number, spelling):
    data = overrides.apply(small(), [f"material.Ms={spelling.format(number)}"])
    assert loading.from_data(data, Path()).config.material.Ms == number


@given(
    st.floats(-1e6, 1e6),
    st.sampled_from(
        [
            ("nm", "m", 1e-9),
            ("GPa", "Pa", 1e9),
            ("kA/m", "A/m", 1e3),
            ("pJ/m", "J/m", 1e-12),
            ("kJ/m3", "J/m^3", 1e3),
            ("mJ/m²", None, 1e-3),
            ("G", "A/m", 1e-4 / MU0),
            ("ppm", "", 1e-6),
        ]
    ),
)
def test_units_scale_any_number(number, units):
    assert to_si(f"{number!r} {units[0]}", units[1]) == pytest.approx(
        number * units[2], rel=1e-13, abs=1e-300
    )


def paths(data, prefix=""):
    items = (
        data.items()
        if isinstance(data, dict)
        else enumerate(data)
        if isinstance(data, list)
        else ()
    )
    for key, value in items:
        yield f"{prefix}{key}"
        yield from paths(value, f"{prefix}{key}.")


FULL = small(
    study=TILTED_SWEEP,
    terms=[{"use": "bulk_dmi", "D": 1}],
    initial=[1, 0, 0],
    stress={"xx": 1},
    solver={"dt": 1},
)
JUNK = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=4), inner, max_size=2)
    ),
    max_leaves=5,
)


@given(st.sampled_from(list(paths(FULL))), JUNK)
def test_any_value_anywhere_is_accepted_or_refused_by_its_section(path, value):
    try:
        config = loading.from_data(
            overrides.apply(FULL, [f"{path}={yaml.safe_dump(value)}"]), Path()
        ).config
    except InputError as error:
        assert path.split(".")[0] in str(error)
    else:
        assert np.isfinite([*config.mesh.box, config.material.Ms, *config.stress.voigt]).all()


@given(st.text(max_size=60))
def test_any_text_parses_or_is_refused(text):
    try:
        assert isinstance(yaml_text.parse(text, "source"), dict | list | str | int | float | None)
    except InputError as error:
        assert str(error).startswith("source: ")


def test_the_resolved_config_loads_again(tmp_path):
    config = loading.from_data(
        FULL | {"mesh": FULL["mesh"] | {"defect_stiffness": {"c11": 2, "c12": 1, "c44": 1}}},
        tmp_path,
    ).config
    data = config.model_dump(mode="json", exclude_none=True)
    assert data["study"]["step"] == 2e3
    assert (
        loading.from_data(data, tmp_path).config.model_dump(mode="json", exclude_none=True) == data
    )
