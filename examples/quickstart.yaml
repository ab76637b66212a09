# A Ni50Fe50 film with a non-magnetic inclusion, reversed by a field near its easy axis.
material: {preset: Ni50Fe50}
mesh:
  box: [320 nm, 320 nm, 40 nm]
  size: 10 nm
  defects:
    - {shape: cuboid, size: [80 nm, 80 nm, 20 nm]}
body: {demag_factors: [0, 0, 1]}
study: {kind: hysteresis, start: [1000, 100, 0], stop: [-3000, -300, 0], step: 200, stop_below: -0.8}
solver: {method: gspm, dt: 10 ps, alpha: 0.5, torque: 10}
