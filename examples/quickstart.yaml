# A nickel film with a non-magnetic inclusion, reversed by a field in its plane.
material: {preset: Ni}
mesh:
  box: [400 nm, 400 nm, 5 nm]
  size: 5 nm
  defects:
    - {shape: cuboid, size: [80 nm, 80 nm, 5 nm]}
body: {demag_factors: [0, 0, 1]}
study: {kind: hysteresis, start: [10000, 2000, 0], stop: [-20000, -4000, 0], step: 1500, stop_below: -0.85}
