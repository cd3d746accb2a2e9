"""The physical simulator: particles and their photons, in a tank or in open water or ice."""
