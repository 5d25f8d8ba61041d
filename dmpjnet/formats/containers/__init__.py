"""Tables and files of arrays, as cells and values, before they mean a signal or a graph."""
