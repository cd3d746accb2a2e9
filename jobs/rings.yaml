# Electrons and muons in a water Cherenkov tank, from WCSim: docs/rings.md walks through it.
hypothesis:
  source: point
  classes: {column: is_muon, names: [electron, muon]}
