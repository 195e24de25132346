"""From rows to X'WX and X'Wy, in this process or on workers."""
