"""Tables, rasters and YAML documents, as people and programs save them."""
