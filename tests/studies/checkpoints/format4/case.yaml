material: {Ms: 8e5, A: 1e-11, Ku: 4e4}
materials: {Hard: {Ms: 6e5, A: 1e-11, Ku: 2e5}}
demag: false
mesh:
  box: [2 nm, 2 nm, 6 nm]
  size: 2 nm
  periodic: xy
  regions: [{material: Hard, shape: cuboid, size: [2 nm, 2 nm, 2 nm], center: [1 nm, 1 nm, 1 nm]}]
interfaces: [{between: [host, Hard], J: 5e-5}]
initial: [0, 0, 1]
solver: {torque: 0.01}
output: {pictures: false}
study:
  kind: hysteresis
  through: [[1e5, 0, 3e5], [-1e4, 0, -3e4], [0, 0, 0], [-2e5, 0, -6e5], [2e5, 0, 6e5]]
  step: 9e4
