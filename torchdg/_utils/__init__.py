"""Helpers that know no numerics: checks of arguments, files, nested tensors, tables of records."""
