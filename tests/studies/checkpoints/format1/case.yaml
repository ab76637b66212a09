material: {preset: Ni50Fe50}
mesh:
  box: [60 nm, 50 nm, 40 nm]
  size: 10 nm
  defects:
    - {shape: cuboid, size: [20 nm, 10 nm, 20 nm], center: [30 nm, 25 nm, 20 nm]}
body: {demag_factors: [0, 0, 1]}
stress: {xx: 2 MPa}
terms:
  - {use: uniaxial_anisotropy, K: 500, axis: [1, 0.2, 0]}
solver: {torque: 0.01}
study: {kind: hysteresis, start: [4000, 1000, 0], stop: [-16000, -4000, 0], step: 1000, refine: 100}
