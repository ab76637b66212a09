# A nickel film on tetrahedra that are refined around a tilted ellipsoid.
material: {preset: Ni}
mesh:
  box: [120 nm, 120 nm, 40 nm]
  cell: tet
  size: 9 nm
  defect_size: 5 nm
  defects:
    - shape: ellipsoid
      radii: [36 nm, 20 nm, 12 nm]
      rotation: [[0.5, -0.866, 0], [0.866, 0.5, 0], [0, 0, 1]]
body: {demag_factors: [0, 0, 1]}
study: {kind: hysteresis, start: [10000, 2000, 0], stop: [-20000, -4000, 0], step: 3000, stop_below: -0.6}
solver: {torque: 20}
