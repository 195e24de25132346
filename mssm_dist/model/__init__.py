"""Fitting one model, and the fitted model: thin, over the layers below."""
