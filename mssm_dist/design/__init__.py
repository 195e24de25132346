"""All that is settled before a fit: the checked request, its rows, and its plan."""
