"""The operator of events on at most one continuous axis: a kernel with a row for each node."""
