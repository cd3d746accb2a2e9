"""The ways to learn from simulation. Each has a package with its rows, nets and loss."""
