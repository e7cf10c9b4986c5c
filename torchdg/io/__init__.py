"""Tables and cases in; results and plots out."""
