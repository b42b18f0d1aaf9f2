"""Scanners' own headers. docs/scanners.md says what each key is taken to mean, and on what evidence."""
