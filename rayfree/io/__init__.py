"""Storage on disks and in buckets, atomic outputs, and format versions."""
