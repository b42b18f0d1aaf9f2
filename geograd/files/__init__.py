"""Reading the files that scanners and people write."""
