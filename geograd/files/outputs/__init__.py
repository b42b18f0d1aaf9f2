"""What is written for other programs: volumes and geometries."""
