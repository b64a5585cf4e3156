"""The registered games. Importing this package registers them with OpenSpiel."""
