"""Tables and cases, read into parameters, functions and problems."""
