"""A grid whose cells take their material and their orientation from a measured map."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.config.maps import Map
from cupymag_fx.config.microstructure import HOST, NOT_MAGNETIC, Grains
from cupymag_fx.errors import InputError, blaming
from cupymag_fx.interchange import maps
from cupymag_fx.interchange.maps.scan import NOT_INDEXED, Scan, filled
from cupymag_fx.mesh.generate import hexahedra
from cupymag_fx.mesh.grains import microstructure, segmenting
from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.mesh.phases import compact
from cupymag_fx.messages import Logger

log = Logger(__name__)


def _taken(scan: Scan, index: tuple) -> Scan:
    arrays = {key: getattr(scan, key) for key in ("phases", "angles", "grains")}
    return replace(scan, **{key: own[index] for key, own in arrays.items() if own is not None})


def _in_metres(scan: Scan, spec: Map) -> Scan:
    if not (unit := spec.unit or scan.unit):
        raise InputError("it has no lengths; give mesh.map.unit, the edge of one pixel")
    steps = unit * scan.steps
    layers = scan.phases.shape[2]
    if layers == 1 and not (spec.thickness or (scan.unit and steps[2] > 0)):
        raise InputError("it is flat; give mesh.map.thickness")
    if spec.thickness:
        steps[2] = spec.thickness / layers
    steps[:2] = np.where(steps[:2] == 0, steps[1::-1], steps[:2])
    if not (np.isfinite(steps) & (steps > 0)).all():
        raise InputError("it does not say how far apart its points are")
    return replace(scan, steps=steps)


def _cropped(scan: Scan, spec: Map) -> Scan:
    """To the points whose cells' centres lie within."""
    if not spec.crop:
        return scan
    ends = np.array(spec.crop) / scan.steps[: len(spec.crop[0])]
    first, end = np.ceil(ends - 0.5 - 1e-6).clip(0, 1e15).astype(int)
    found = _taken(scan, tuple(map(slice, first, end)))
    if not found.phases.size:
        spans = " x ".join(f"{x:.4g}" for x in scan.steps * scan.phases.shape)
        raise InputError(f"crop holds none of its points, which span {spans} m from the origin")
    return found


class Measured:
    """The part of a map that is asked for."""

    def __init__(self, spec: MeshSpec) -> None:
        assert spec.map
        self._map = spec.map
        self._subject = f"mesh.map: {spec.map.file}"
        with blaming(self._subject):
            self._scan = scan = _cropped(_in_metres(maps.read(spec.map.file), spec.map), spec.map)
            if (scan.phases == NOT_INDEXED).all():
                raise InputError(f"none of its {scan.phases.size} points is indexed")
        box = tuple((scan.steps * scan.phases.shape).tolist())
        size = spec.size or tuple(scan.steps.tolist())
        self.spec = spec.model_copy(update={"box": box, "size": size})  # as a generated grid's

    def _whole(self) -> Scan:
        scan = self._scan
        is_indexed = scan.phases != NOT_INDEXED
        if is_indexed.all():
            return scan
        log.warning(
            "mesh.map: %d of its %d points are not indexed, and take their nearest neighbour",
            *((~is_indexed).sum(), is_indexed.size),
        )
        return _taken(scan, filled(is_indexed, scan.steps))

    def _materials(self, scan: Scan) -> np.ndarray:
        """Each point's, or -1 if it is not magnetic. An image's grains stand for its phases."""
        given = self._map.phases or {}
        is_image = scan.unit is None
        labels = scan.grains if is_image and scan.grains is not None else scan.phases
        present, places = np.unique(labels, return_inverse=True)
        keys = {number: {str(number)} for number in (*present.tolist(), *scan.known)}
        for number, phase in scan.known.items():
            alike = [str(k) for k, other in scan.known.items() if other is phase]
            keys[number] |= {phase.name.lower(), *alike}
        listed = ", ".join(
            f"{k} {getattr(scan.known.get(k), 'name', '')}".strip() for k in present[:20]
        )
        if unknown := given.keys() - set().union(*keys.values()):
            raise InputError(f"phases: it has no phase '{min(unknown)}', but {listed}")
        numbers = []
        for number in present.tolist():
            names = {given[key] for key in keys[number] & given.keys()}
            if len(names) > 1 or (given and not names and not is_image):
                cause = "two materials" if names else "no material"
                raise InputError(f"phases: phase {number} has {cause}; the map has {listed}")
            name = min(names, default=HOST)
            numbers.append(-1 if name == NOT_MAGNETIC else self.spec.material_names.index(name))
        return np.take(numbers, places).ravel()

    def _symmetries(self, scan: Scan) -> dict[int, str]:
        found = {}
        for number in np.unique(scan.phases).tolist():
            if not (symmetry := getattr(scan.known.get(number), "symmetry", None)):
                log.warning("mesh.map: phase %d names no symmetry, so segment takes none", number)
            found[number] = symmetry or "C1"
        return found

    def _grains(self, scan: Scan) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
        """Each point's label, and by label the grain's number and its orientation."""
        if scan.angles is None:
            assert scan.grains is not None
            if self._map.segment or self._map.turn:
                raise InputError("it has no angles to segment or to turn")
            numbers, labels = np.unique(scan.grains.ravel(), return_inverse=True)
            return labels, numbers, None
        if self.spec.grains:
            raise InputError("it has angles of its own, so it cannot go with mesh.grains")
        angles = scan.angles.reshape(-1, 3).astype(float)
        pairs = segmenting.neighbours(scan.phases.shape, self.spec.is_periodic)
        if self._map.segment:
            turns = Rotation.from_euler("ZXZ", angles)
            labels, means = segmenting.grains(
                turns, scan.phases.ravel(), self._symmetries(scan), pairs, self._map.segment
            )
            return labels, np.arange(len(means)) + 1, means
        labels = scan.phases.ravel()
        for part in (*angles.T, *([] if scan.grains is None else [scan.grains.ravel()])):
            own = np.unique(part, return_inverse=True)[1]
            labels, some = compact(labels * np.int64(len(own)) + own)
        matrices = Rotation.from_euler("ZXZ", angles[some]).as_matrix()
        # Where most neighbours have the very same angles, the map holds grains already.
        if 2 * (labels[pairs[:, 0]] == labels[pairs[:, 1]]).sum() < len(pairs):
            return labels, None, matrices
        numbers = some if scan.grains is None else scan.grains.ravel()[some]
        if scan.grains is None or len(np.unique(numbers)) < len(some):
            numbers = np.argsort(np.argsort(some)) + 1
        order = np.argsort(numbers)
        return np.argsort(order)[labels], numbers[order], matrices[order]

    def mesh(self) -> Mesh:
        spec = self.spec
        scan = self._whole()
        with blaming(self._subject):
            materials = self._materials(scan)
            labels, numbers, orientations = self._grains(scan)
        mesh = hexahedra.generate(spec)
        counts = hexahedra.cell_counts(spec).astype(int).tolist()
        lines = ((2 * np.arange(n) + 1) * m // (2 * n) for n, m in zip(counts, scan.phases.shape))
        points = np.ravel_multi_index(np.ix_(*lines), scan.phases.shape).ravel()
        mesh.regions[(materials[points] < 0) & (mesh.regions == MAGNET)] = spec.boundary_region
        mesh = replace(
            mesh,
            materials=materials[points].clip(0).astype(np.int32),
            grains=labels[points].astype(np.int32),
            grain_numbers=numbers,
        )
        if orientations is None:
            orientations = microstructure.rotations(spec.grains or Grains(), numbers, None)
        elif turn := self._map.turn:
            axis = np.array(turn.axis) / np.linalg.norm(turn.axis)
            orientations = Rotation.from_rotvec(turn.angle * axis).as_matrix() @ orientations
        return replace(mesh, orientations=orientations)
