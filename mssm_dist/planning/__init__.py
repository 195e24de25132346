"""All that is checked and decided before a fit: the request, its rows, and the plan."""
