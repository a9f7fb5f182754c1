"""Processing, inversion, export and reports of files, with no daemon."""
