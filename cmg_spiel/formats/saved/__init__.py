"""The package's own file formats: `.npz` games, saved solutions and exported policies."""
