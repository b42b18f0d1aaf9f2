"""Text files however they were saved: settings, tables, angles and vectors."""
