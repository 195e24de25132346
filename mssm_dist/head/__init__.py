"""All that is asked of many channels: results, the whole-head test and comparisons."""
