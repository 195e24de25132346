"""The one EFS loop, and the coefficient steps that it drives."""
