# A similar film on tetrahedra that are refined around a tilted ellipsoid.
material: {preset: Ni50Fe50}
mesh:
  box: [160 nm, 160 nm, 40 nm]
  cell: tet
  size: 12 nm
  defect_size: 8 nm
  defects:
    - shape: ellipsoid
      radii: [40 nm, 22 nm, 12 nm]
      rotation: [[0.5, -0.866, 0], [0.866, 0.5, 0], [0, 0, 1]]
body: {demag_factors: [0, 0, 1]}
study: {kind: hysteresis, start: [6000, 600, 0], stop: [-12000, -1200, 0], step: 2000, stop_below: -0.8}
solver: {torque: 20}
