"""The rows of a fit, in shards of whole series that give its equations and its deviance."""
