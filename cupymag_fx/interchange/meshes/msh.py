"""Gmsh's own files. In format 4 groups hold entities, and in format 2 each cell has its group."""

import re
import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx.errors import InputError
from cupymag_fx.files import decode, read_bytes
from cupymag_fx.interchange.meshes import contents, through_meshio
from cupymag_fx.mesh.generate import gmsh_session
from cupymag_fx.messages import Logger

log = Logger(__name__)

_KINDS = {"Tetrahedron": "tetra", "Hexahedron": "hexahedron", "Prism": "wedge"}


def _plain(data: bytes) -> bytes:
    if re.match(rb"\$MeshFormat\s+\S+ 1 ", data):
        return data
    text = "".join(f"{line.strip()}\n" for line in decode(data).split("\n") if line.strip())
    text = re.sub(r"^\$Comments$.*?^\$EndComments\n", "", text, flags=re.MULTILINE | re.DOTALL)
    if decimal_comma := re.search(r"^[^\"$\n]*\d,\d.*", text, re.MULTILINE):
        raise InputError(f"'{decimal_comma[0]}' has a comma; write decimal points")
    return text.encode(errors="replace")


def _through_gmsh(gmsh: Any, path: str) -> contents.Contents:
    gmsh.merge(path)
    model = gmsh.model
    blocks = []
    kinds = set()
    count = 0
    physical = defaultdict(list)
    elementary = defaultdict(list)
    for _, entity in model.getEntities(3):
        for kind, elements, nodes in zip(*model.mesh.getElements(3, entity)):
            family = model.mesh.getElementProperties(kind)[0].split()[0]
            kinds.add(_KINDS.get(family, family.lower()))
            blocks.append(nodes.reshape(len(elements), -1))
            own = np.arange(count, count + len(elements))
            count = count + len(elements)
            parent = model.getParent(3, entity)[1]  # a partition's piece of a volume has one
            elementary[parent if parent > 0 else entity].append(own)
            for group in model.getPhysicalGroupsForEntity(3, entity):
                physical[int(group)].append(own)
    corners = contents.corner_count(kinds)
    ids, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
    cells = contents.positions(ids, np.concatenate([block[:, :corners] for block in blocks]))
    numbers = {tag: np.concatenate(own) for tag, own in (physical or elementary).items()}
    names = defaultdict[str, list[np.ndarray]](list)
    for group, members in physical.items():
        if name := model.getPhysicalName(3, group).lower():
            names[name] += members
    sets = {name: np.concatenate(own) for name, own in names.items()}
    faces: dict[int | str, np.ndarray] = {}
    for _, group in model.getPhysicalGroups(2):
        facets = [
            nodes.reshape(len(elements), -1)[:, : 3 + corners // 8]
            for entity in model.getEntitiesForPhysicalGroup(2, group)
            for elements, nodes in zip(*model.mesh.getElements(2, entity)[1:])
        ]
        if len({block.shape[1] for block in facets}) == 1:
            own = contents.positions(ids, np.concatenate(facets))
            faces |= dict.fromkeys((int(group), model.getPhysicalName(2, group).lower()), own)
    return contents.Contents(coordinates.reshape(-1, 3), cells, numbers, sets, surfaces=faces)


def _neper_orientations(data: bytes) -> tuple[str, str] | None:
    section = re.search(rb"^\$ElsetOrientations\n(.*?)^\$End", data, re.MULTILINE | re.DOTALL)
    version = re.search(rb"^\$MeshVersion\s+(\S+)", data, re.MULTILINE)
    return (decode(section[1]), decode(version[1]) if version else "2.2") if section else None


def read(path: Path) -> contents.Contents:
    data = _plain(read_bytes(path))
    # Gmsh would run any other text as a script, and any options file that lies beside it.
    if not (header := re.match(rb"\$MeshFormat\s+(\d)", data)):
        raise InputError("it is not a valid gmsh file (it does not start with $MeshFormat)")
    if b"$EndElements" not in data:
        raise InputError("it is not a valid gmsh file (it has no $EndElements, so it is cut short)")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "mesh.msh"
        copy.write_bytes(data)
        try:
            # Gmsh would give one group to a whole entity, though other writers' cells differ in it.
            if header[1] == b"2" and b"$ParametricNodes" not in data:
                found = through_meshio.read(copy, "gmsh")
            else:
                found = gmsh_session.run_apart(_through_gmsh, str(copy))
        except gmsh_session.GmshFailed as error:
            cause = str(error).replace(str(copy), path.name)
            raise InputError(f"it is not a valid gmsh file ({cause})") from None
    if re.search(rb'^3 \d+ "', data, re.MULTILINE) and not any(map(len, found.names.values())):
        log.warning(
            "%s names physical volumes but no cell is in one, as when format 2 is written with "
            "SaveAll. Its tags are the numbers of the volumes themselves",
            path.name,
        )
    return replace(found, orientations=_neper_orientations(data))
