# A Ni50Fe50 film with a non-magnetic inclusion, reversed by a field near its easy axis.
material: {preset: Ni50Fe50}
mesh:
  box: [200 nm, 200 nm, 40 nm]
  size: 10 nm
  defects:
    - {shape: cuboid, size: [60 nm, 60 nm, 20 nm]}
body: {demag_factors: [0, 0, 1]}
study: {kind: hysteresis, start: [3000, 300, 0], stop: [-9000, -900, 0], step: 750, stop_below: -0.8}
