"""One module for each page: a function from a `Visit` to a template and its values."""
