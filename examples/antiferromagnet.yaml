# A synthetic antiferromagnet: two perpendicular layers, coupled against each other across a spacer.
material: {Ms: 8e5, A: 1.3e-11, Ku: 5e5}
materials:
  upper: {Ms: 8e5, A: 1.3e-11, Ku: 5e5}
mesh:
  box: [16 nm, 16 nm, 3.5 nm]
  size: [2 nm, 2 nm, 0.5 nm]
  periodic: xy
  uniform_along: z
  defects:
    - {shape: cuboid, size: [16 nm, 16 nm, 1 nm], center: [8 nm, 8 nm, 2 nm]}
  regions:
    - {material: upper, shape: cuboid, size: [16 nm, 16 nm, 1 nm], center: [8 nm, 8 nm, 3 nm]}
interfaces:
  - {between: [host, upper], J: -5e-4, gap: 1 nm}
initial: [0, 0, 1]
study: {kind: hysteresis, start: [0.02 T, 0, 1.4 T], stop: [-0.02 T, 0, -1.4 T], step: 0.04 T, loop: true}
