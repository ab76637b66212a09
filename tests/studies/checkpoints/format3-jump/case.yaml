material: {preset: Ni50Fe50}
magnetoelastic: false
mesh:
  box: [40 nm, 30 nm, 20 nm]
  size: 10 nm
  defects:
  - shape: cuboid
    size: [20 nm, 10 nm, 20 nm]
body:
  demag_factors: [0, 0, 1]
solver: {torque: 0.01}
output: {pictures: false}
study:
  kind: hysteresis
  start: [200000.0, 80000.0, 0]
  stop: [-200000.0, -80000.0, 0]
  step: 23000
  sensitivities: true
