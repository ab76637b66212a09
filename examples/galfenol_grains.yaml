# A textured galfenol polycrystal's strain against field. Its constants are unverified.
material: {preset: Fe81Ga19}
mesh:
  box: [160 nm, 160 nm, 20 nm]
  size: 5 nm
  grains:
    count: 16
    seed: 1
    orientations: {axis: [1, 0, 0], along: [1, 0, 0], spread: 15 deg}
stress: {xx: 0}
study: {kind: hysteresis, start: [6e4, 600, 0], stop: [-6e4, -600, 0], step: 4000}
solver: {torque: 20}
