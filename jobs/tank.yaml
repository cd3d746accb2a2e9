# Electrons and gammas in a tank, from RAT-PAC: docs/tank.md walks through it.
hypothesis:
  source: point
  classes: {column: is_gamma, names: [electron, gamma]}

train: {epochs: 2, steps_per_epoch: 4000}
