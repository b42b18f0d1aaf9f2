"""One module per toolbox, each the only place that knows its conventions."""
