# A textured Nd2Fe14B polycrystal, one grain thick, with a soft phase between its grains.
material: {preset: Nd2Fe14B}
materials:
  soft: {Ms: 0.8 T, A: 2e-12}
mesh:
  box: [72 nm, 72 nm, 0.6 nm]
  size: 0.6 nm
  grains:
    count: 6
    seed: 1
    orientations: {axis: [0, 0, 1], along: [1, 0, 0], spread: 15 deg}
    boundary: {thickness: 3 nm, material: soft}
study:
  kind: hysteresis
  start: [1 T, 0, 0]
  stop: [-7 T, 0, 0]
  step: 0.25 T
  refine: 0.02 T
  stop_below: -0.5
solver: {torque: 100}
