material: {Ms: 8e5, A: 1e-11, Ku: 4e4}
materials: {hard: {Ms: 6e5, A: 1e-11, Ku: 2e5}}
demag: false
mesh:
  box: [2 nm, 2 nm, 6 nm]
  size: 2 nm
  periodic: xy
  regions: [{material: hard, shape: cuboid, size: [2 nm, 2 nm, 2 nm], center: [1 nm, 1 nm, 1 nm]}]
interfaces: [{between: [host, hard], J: 5e-5}]
initial: [0, 0, 1]
solver: {torque: 1e-4}
output: {pictures: false}
study: {kind: hysteresis, start: [2e5, 0, 6e5], stop: [-2e5, 0, -6e5], step: 9e4, loop: true}
