# The same film on tetrahedra that are refined around a tilted ellipsoid.
material: {preset: Ni50Fe50}
mesh:
  box: [240 nm, 240 nm, 50 nm]
  cell: tet
  size: 12 nm
  defect_size: 7 nm
  defects:
    - shape: ellipsoid
      radii: [50 nm, 25 nm, 15 nm]
      rotation: [[0.5, -0.866, 0], [0.866, 0.5, 0], [0, 0, 1]]
body: {demag_factors: [0, 0, 1]}
study: {kind: hysteresis, start: [2000, 200, 0], stop: [-8000, -800, 0], step: 500, stop_below: -0.8}
solver: {method: gspm, dt: 10 ps, alpha: 0.5, torque: 10}
